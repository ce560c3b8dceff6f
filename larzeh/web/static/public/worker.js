// The service worker through which notifications are shown. It caches nothing. A touch brings the page forward.

addEventListener("notificationclick", (event) => {
  event.notification.close();
  const page = event.notification.data;
  const windows = clients.matchAll({ type: "window", includeUncontrolled: true });
  event.waitUntil(windows.then((open) => open.find(({ url }) => url === page)?.focus() ?? clients.openWindow(page)));
});
