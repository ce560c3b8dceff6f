import { number, say } from "./language.js";

const EARTH_RADIUS_KM = 6371;
const RADIANS = Math.PI / 180;
const PLACED_WITHIN_KM = 300;
const SITE_REACH = 6;
const KEPT_LANDMARKS = 2000;
const COMPASS = ["north", "northEast", "east", "southEast", "south", "southWest", "west", "northWest"];

export function distanceKm(from, to) {
  const [a, b] = [from.latitude * RADIANS, to.latitude * RADIANS];
  const across = Math.sin(((to.longitude - from.longitude) * RADIANS) / 2);
  const chord = Math.sin((b - a) / 2) ** 2 + Math.cos(a) * Math.cos(b) * across ** 2;
  return 2 * EARTH_RADIUS_KM * Math.asin(Math.min(1, Math.sqrt(chord)));
}

function bearing(from, to) {
  const [a, b, across] = [from.latitude, to.latitude, to.longitude - from.longitude].map((d) => d * RADIANS);
  const northward = Math.cos(a) * Math.sin(b) - Math.sin(a) * Math.cos(b) * Math.cos(across);
  return Math.atan2(Math.sin(across) * Math.cos(b), northward);
}

const compassPoint = (from, to) => COMPASS[(Math.round(bearing(from, to) / (Math.PI / 4)) + 8) % 8];

// From the nearest point of the line between two ends, on a plane about the first.
export function fromLineKm([start, end], place) {
  const [km, turn] = [distanceKm(start, place), bearing(start, place) - bearing(start, end)];
  const [along, across] = [km * Math.cos(turn), km * Math.sin(turn)];
  return Math.hypot(along - Math.min(Math.max(along, 0), distanceKm(start, end)), across);
}

// An earthquake is placed by the nearest site or town. The better known a place is, the farther it reaches.
const remoteness = (km, { population }) => km / (population == null ? SITE_REACH : Math.max(1, population / 1e4) ** 0.25);

function landmark(event, places) {
  const near = places.map((place) => [distanceKm(place, event), place]).filter(([km]) => km <= PLACED_WITHIN_KM);
  return near.reduce((best, each) => (remoteness(...each) < remoteness(...best) ? each : best), near[0]) ?? [];
}

// A page names the same hundreds of earthquakes at every refresh.
const landmarks = new Map();

export function whereIs(event, places) {
  const key = [event.latitude, event.longitude, places.length].join();
  if (landmarks.size > KEPT_LANDMARKS) landmarks.clear();
  if (!landmarks.has(key)) landmarks.set(key, landmark(event, places));
  const [km, place] = landmarks.get(key);
  if (!place) return event.region;
  if (km < 3) return say("near", { place: place.name });
  return say("awayFrom", { km: number(km), direction: say(compassPoint(place, event)), place: place.name });
}

// Such as "M6.4, 17 km east of Ridgecrest".
export function nameOf(event, places) {
  const where = whereIs(event, places);
  return event.magnitude == null ? where : say("sizeAndPlace", { size: number(event.magnitude, 1), where });
}

// Linear between the points of a rising table, and along its last segment beyond them.
export function interpolate(x, xs, ys) {
  const found = xs.findIndex((value) => value > x);
  const right = found < 0 ? xs.length - 1 : Math.max(1, found);
  const share = (x - xs[right - 1]) / (xs[right] - xs[right - 1] || 1);
  return ys[right - 1] + share * (ys[right] - ys[right - 1]);
}
