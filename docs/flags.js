// To the search a leading dash means "without", so a flag such as --workers would find nothing.

const send = Worker.prototype.postMessage;
Worker.prototype.postMessage = function (message) {
  const isQuery = typeof message.data === "string";
  send.call(this, isQuery ? { ...message, data: message.data.replace(/(^|\s)--+/g, "$1") } : message);
};
