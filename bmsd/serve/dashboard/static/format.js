// Numbers and times as people read them. An unknown value is a dash, never a zero.

export const DASH = "–";

export function fixed(value, digits) {
  if (value == null) return DASH;
  const text = Math.abs(value).toFixed(digits);
  return value < 0 && Number(text) !== 0 ? `−${text}` : text;
}

/** The decimals that give about three significant digits. */
const decimals = (value) => (Math.abs(value) >= 100 ? 0 : Math.abs(value) >= 10 ? 1 : 2);

export function amount(value, unit, digits = decimals(value)) {
  return value == null ? DASH : `${fixed(value, digits)} ${unit}`;
}

export const scaled = (value, factor) => (value == null ? null : value * factor);

export const percent = (ratio, digits = 1) => amount(scaled(ratio, 100), "%", digits);

export function kilo(value, unit) {
  return Math.abs(value) >= 1000 ? amount(value / 1000, `k${unit}`) : amount(value, unit, 0);
}

export function duration(seconds) {
  if (seconds < 120) return amount(seconds, "s", 0);
  if (seconds < 7200) return amount(seconds / 60, "min", 0);
  return seconds < 172800 ? amount(seconds / 3600, "h", 1) : amount(seconds / 86400, "days", 1);
}

const TIME = { hour: "2-digit", minute: "2-digit", second: "2-digit", hourCycle: "h23" };
const timeFormat = new Intl.DateTimeFormat(undefined, TIME);
const dateFormat = new Intl.DateTimeFormat(undefined, { day: "numeric", month: "short", ...TIME });

export const clock = (unixS) => timeFormat.format(unixS * 1000);
export const dateAndClock = (unixS) => dateFormat.format(unixS * 1000);

export const words = (code) => code.replaceAll("_", " ");
/** A capital on the first word, unless that is a name such as can0. */
export const sentence = (text) => text.replace(/^[a-z](?=[a-z]*\b)/, (letter) => letter.toUpperCase());

/**
 * The cell quantities: the API's field and bound, and how to show them. A colour scale or an axis spans at least
 * `leastSpan` around a value, so that noise in an even pack does not look like imbalance.
 */
export const QUANTITIES = {
  soc: {
    label: "SOC", field: "soc", bound: "soc_bound", unit: "%", factor: 100, floor: 0, ceiling: 1,
    digits: () => 1, leastSpan: () => 0.04,
  },
  voltage: {
    label: "Voltage", field: "voltage_v", unit: "V", factor: 1,
    digits: (value) => (value < 10 ? 3 : 2), leastSpan: (value) => 0.008 * value,
  },
  temperature: {
    label: "Temperature", field: "temperature_c", unit: "°C", factor: 1,
    digits: () => 1, leastSpan: () => 5,
  },
  capacity: {
    label: "Capacity", field: "capacity_ah", bound: "capacity_bound_ah", unit: "Ah", factor: 1, floor: 0,
    digits: decimals, leastSpan: (value) => 0.05 * value,
  },
  resistance: {
    label: "Resistance", field: "resistance_ohm", bound: "resistance_bound_ohm", unit: "mΩ", factor: 1000, floor: 0,
    digits: decimals, leastSpan: (value) => 0.15 * value,
  },
};

export const CURRENT = {
  label: "Discharge current", field: "current_a", unit: "A", factor: 1,
  digits: () => 1, leastSpan: () => 2,
};

/** A quantity's value in the API's unit, as a bare number in the unit that is shown. */
export function figure(quantity, value, like = value) {
  return fixed(scaled(value, quantity.factor), quantity.digits(like * quantity.factor));
}

export const measure = (quantity, value) => (value == null ? DASH : `${figure(quantity, value)} ${quantity.unit}`);
