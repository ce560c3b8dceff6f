// An alert's forecast for any place, worked out as larzeh.network.alerts.forecast does it.

import { distanceKm, fromLineKm, interpolate } from "./geography.js";

const CORRECTION_KM = 20;
const NEARBY_KM = 30;
export const FELT_FROM_INTENSITY = 2;
// An alert with no forecast for a place may be felt this far from its stations.
const UNSIZED_REACH_KM = 300;
export const ROMAN = ["", "I", "II", "III", "IV", "V", "VI", "VII", "VIII", "IX", "X"];
// No green, which would read as safe.
export const COLOURS = ["", "#f1f4f6", "#f5f3ee", "#fffdf0", "#fef7b2", "#fdec74", "#fcd93a", "#fbbf24", "#fb923c", "#dc2626", "#7f1d1d"];

export const level = (intensity) => (intensity == null ? null : Math.min(10, Math.max(1, Math.round(intensity))));

// Null where the alert has no forecast, as far from the stations of one that rests on shaking alone.
export function intensityAt(place, alert) {
  const [sourceKm, levels] = alert.rupture?.length
    ? [fromLineKm(alert.rupture, place), alert.rupture_intensity]
    : [distanceKm(alert, place), alert.curve_intensity];
  let value = levels.length ? interpolate(sourceKm, alert.curve_km, levels) : null;
  let least = null;
  for (const observation of alert.observations) {
    const km = distanceKm(observation, place);
    if (value != null) value += observation.correction * Math.exp(-km / CORRECTION_KM);
    if (km <= NEARBY_KM && observation.nearby != null) least = Math.max(least ?? 0, observation.nearby);
  }
  if (value == null && least == null) return null;
  return Math.max(value ?? 1, least ?? 1, 1) + (place.site_term ?? 0);
}

export const arrivalMs = ({ time, profile }, km) => Date.parse(time) + 1000 * interpolate(km, profile.distance_km, profile.s_s);

export function shakingAt(place, alert) {
  const km = distanceKm(alert, place);
  const isInReach = [alert, ...alert.observations].some((each) => distanceKm(each, place) <= UNSIZED_REACH_KM);
  return {
    km,
    arrivalMs: arrivalMs(alert, km),
    intensity: level(intensityAt(place, alert) ?? (isInReach ? null : 1)),
  };
}

// How far from the epicentre the alert forecasts that intensity or more.
export function reachKm({ profile }, intensity) {
  if (!profile.intensity) return UNSIZED_REACH_KM;
  return profile.distance_km[profile.intensity.findLastIndex((each) => level(each) >= intensity)] ?? 0;
}

export function paint(node, intensity) {
  const shown = level(intensity);
  node.textContent = shown ? ROMAN[shown] : "?";
  Object.assign(node.style, { background: COLOURS[shown ?? 1], color: shown >= 9 ? "#fff" : "#000" });
  return node;
}
