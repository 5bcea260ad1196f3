// The history charts and the log: stored rows, continued by the snapshots that this page has seen.

import { get } from "./api.js";
import { Chart } from "./chart.js";
import { $, badge, cellLink, choice, h, show } from "./dom.js";
import { CURRENT, QUANTITIES, dateAndClock, sentence, words } from "./format.js";

const RANGES = {
  tenMinutes: { label: "10 min", spanS: 600, live: true },
  hour: { label: "1 h", spanS: 3600, live: true },
  day: { label: "24 h", spanS: 86400 },
  month: { label: "30 days", spanS: 30 * 86400 },
  life: { label: "Health over life", spanS: Infinity },
};
const POINTS = 500;
const LOG_ROWS = 50;
const RELOAD_MS = 15000;
const LIVE_ROWS = 900;
// Rows that lie further apart than this many usual steps are not joined: nothing was measured between them.
const GAP_STEPS = 5;
// The newest stored row lags by a minute or two. A longer hole before the live rows was time without data.
const LONGEST_LAG_S = 180;

let range = RANGES.hour;
let charts;
let cell = null;
let nowS = null;
let live = [];
let stored = { pack: [], cell: [] };
let asked = { key: null, atMs: 0, pending: false };

export function setUpHistory() {
  charts = ["--accent", "--second", "--accent", "--second"].map((ink) => new Chart($("charts"), ink));
  choice($("range"), RANGES, range, (option) => {
    range = option;
    stored = { pack: [], cell: [] };
    update();
  });
}

export const redrawHistory = () => charts.forEach((chart) => chart.redraw());

/** The next snapshot does not continue the last: the stored rows must fill the gap. */
export function interruptHistory() {
  asked.key = null;
  live = [];
}

export function showHistory({ time, pack, cells }, chosen) {
  if (time < nowS) interruptHistory();
  if (!live.length || time >= live.at(-1).time + 0.9) {
    const column = (field) => Float32Array.from(cells, (each) => each[field] ?? NaN);
    live.push({ ...pack, cells: { soc: column("soc"), soc_bound: column("soc_bound"), voltage_v: column("voltage_v") } });
    if (live.length > LIVE_ROWS) live.shift();
  }
  nowS = time;
  chooseHistory(chosen);
}

export function chooseHistory(chosen) {
  if (chosen !== cell) stored.cell = [];
  cell = chosen;
  update();
}

function update() {
  const key = `${range.label} ${cell}`;
  if (key !== asked.key || (!asked.pending && Date.now() - asked.atMs > RELOAD_MS)) load(key);
  draw();
}

async function load(key) {
  const mine = (asked = { key, atMs: Date.now(), pending: true });
  const life = range === RANGES.life;
  const span = { start: Math.max(0, nowS - range.spanS), end: nowS, points: POINTS };
  const queries = [
    { ...span, kind: life ? "health" : "pack" },
    { ...span, kind: life ? "health" : "cell", cell },
    { start: 0, end: nowS, points: LOG_ROWS, kind: "events" },
  ];
  const pages = await Promise.all(queries.map((query) => get("history", query))).catch(() => null);
  if (mine !== asked) return;
  asked.pending = false;
  show($("history-note"), pages ? "the band is the 3σ bound" : "the stored history cannot be read now");
  if (!pages) return;
  const [pack, ofCell, events] = pages.map((page) => page.rows);
  stored = life ? { pack, cell: ofCell } : { pack: withGaps(pack), cell: withGaps(ofCell) };
  show($("log"), events.toReversed().map(logRow));
  draw();
}

function withGaps(rows) {
  const steps = rows.slice(1).map((row, index) => row.time - rows[index].time);
  const usualS = steps.toSorted((a, b) => a - b)[steps.length >> 1];
  return rows.flatMap((row, index) => (steps[index] > GAP_STEPS * usualS ? [row, { time: row.time + usualS }] : row));
}

function joined(rows, fromLive) {
  if (!range.live) return rows;
  const older = rows.filter((row) => !live.length || row.time < live[0].time);
  return withGapsBetween(older, live.map(fromLive)).filter((row) => row.time >= nowS - range.spanS);
}

function withGapsBetween(older, newer) {
  const apart = older.length && newer.length && newer[0].time - older.at(-1).time > LONGEST_LAG_S;
  return [...older, ...(apart ? [{ time: older.at(-1).time + 1 }] : []), ...newer];
}

function liveCell({ time, cells }) {
  const fields = Object.entries(cells).map(([field, values]) => [field, values[cell - 1]]);
  return { time, ...Object.fromEntries(fields.filter(([, value]) => Number.isFinite(value))) };
}

function draw() {
  const [ofPack, ofCell] = [joined(stored.pack, (row) => row), joined(stored.cell, liveCell)];
  const { soc, voltage, capacity, resistance } = QUANTITIES;
  const shown = range === RANGES.life ? [capacity, capacity, resistance, resistance] : [soc, soc, CURRENT, voltage];
  shown.forEach((quantity, index) => {
    const name = quantity === soc ? quantity.label : quantity.label.toLowerCase();
    if (index % 2) charts[index].draw(`Cell ${cell} ${name}`, quantity, ofCell);
    else charts[index].draw(`Pack ${name}`, quantity, ofPack);
  });
}

function logRow({ time, event, code, severity, cell: number, message }) {
  return h(
    "li",
    {},
    h("time", { class: "note" }, dateAndClock(time)),
    h("b", {}, sentence(words(event))),
    severity && event.includes("raised") && badge(severity, severity),
    code && h("span", {}, words(code)),
    number != null && cellLink(number),
    message && h("span", { class: "note" }, message),
  );
}
