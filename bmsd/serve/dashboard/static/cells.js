// The grid of cells by module, and the card of the chosen cell.

import { $, choice, fact, h, show } from "./dom.js";
import { DASH, QUANTITIES, figure, measure, percent } from "./format.js";

// From dark to light, so that the order survives any colour blindness.
const RAMP = [[38, 46, 110], [40, 96, 160], [62, 150, 190], [150, 204, 205], [250, 240, 185]];
const DENSE_FROM = 150;
const FEW_UP_TO = 8;
// The least width of a tile, with its gap. The tiniest holds only the cell's number.
const TILE_PX = { usual: 48, dense: 33, tiny: 24 };
const HEADING_PX = 30;
const MODULE_GAP_PX = 14;
// Two cells may take turns as the weakest. The charts move to one after it has stayed so for this many snapshots.
const STEADY_SNAPSHOTS = 4;

let quantity = QUANTITIES.soc;
let snapshot = null;
let picked = null;
let followed = null;
let rival = { cell: null, count: 0 };
let tiles = [];
let moduleSizes = [];
let builtFor = "";

/** The cell that the user picked; until then, the weakest. */
export const chosenCell = () => [picked, followed].find((cell) => cell && cell <= tiles.length) ?? 1;

function followWeakest(cell) {
  rival = { cell, count: cell === rival.cell ? rival.count + 1 : 1 };
  if (cell != null && (followed == null || rival.count >= STEADY_SNAPSHOTS)) followed = cell;
}

export function setUpCells(onPick) {
  const pick = (cell) => {
    picked = Number(cell);
    draw();
    onPick();
  };
  choice($("metric"), QUANTITIES, quantity, (option) => {
    quantity = option;
    draw();
  });
  // Arrow keys click a radio button too, and so does a tap on the one that is already chosen.
  document.addEventListener("click", ({ target }) => {
    if (!target.dataset?.cell) return;
    pick(target.dataset.cell);
    if (!$("grid").contains(target)) $("cell-card").scrollIntoView({ block: "nearest", behavior: "smooth" });
  });
  $("ramp").style.background = `linear-gradient(90deg, ${RAMP.map((stop) => `rgb(${stop})`)})`;
  new ResizeObserver(() => requestAnimationFrame(arrange)).observe($("cells-card"));
}

export function showCells(newest) {
  snapshot = newest;
  build(snapshot.cells);
  followWeakest(snapshot.pack.weakest_cell);
  draw();
}

function draw() {
  const { cells, pack, faults, equalization } = snapshot;
  const marks = cells.map(() => new Set());
  for (const target of equalization.targets) marks[target.cell - 1]?.add(target.action);
  for (const fault of faults ?? []) marks[fault.cell - 1]?.add("fault");
  marks[pack.weakest_cell - 1]?.add("weakest");

  const values = cells.map((cell) => (cell.stale ? null : cell[quantity.field]));
  const [low, high] = scale(values.filter((value) => value != null));
  show($("scale-low"), measure(quantity, low));
  show($("scale-high"), measure(quantity, high));
  values.forEach((value, row) => paint(tiles[row], value, (value - low) / (high - low), [...marks[row]]));

  tiles[chosenCell() - 1].input.checked = true;
  showChosen(cells[chosenCell() - 1]);
}

function scale(values) {
  if (!values.length) return [null, null];
  const [low, high] = [Math.min(...values), Math.max(...values)];
  const middle = (low + high) / 2;
  const half = Math.max(high - low, quantity.leastSpan(Math.abs(middle)), 1e-9) / 2;
  return [middle - half, middle + half];
}

function paint(tile, value, share, marks) {
  const known = value != null;
  tile.label.classList.toggle("unknown", !known);
  Object.assign(tile.label.style, known ? colours(share) : { background: "", color: "" });
  show(tile.value, figure(quantity, value));
  show(tile.marks, marks.map((mark) => h("i", { class: `mark ${mark}` })));
  const text = [`Cell ${tile.cell}`, known ? measure(quantity, value) : "no data", ...marks].join(", ");
  tile.input.setAttribute("aria-label", text);
}

function colours(share) {
  const place = Math.min(Math.max(share, 0), 0.9999) * (RAMP.length - 1);
  const [from, to] = RAMP.slice(Math.floor(place));
  const rgb = from.map((level, channel) => Math.round(level + (to[channel] - level) * (place % 1)));
  // White and black ink have the same contrast with the ramp about here.
  return { background: `rgb(${rgb})`, color: share < 0.36 ? "#fff" : "#000" };
}

function build(cells) {
  const layout = cells.map((cell) => cell.module).join();
  if (layout === builtFor) return;
  builtFor = layout;
  const modules = new Map();
  tiles = cells.map(({ cell, module }) => {
    const input = h("input", { type: "radio", name: "cell", "data-cell": cell });
    const [value, marks] = [h("span", { class: "value" }), h("span", { class: "marks" })];
    const label = h("label", { class: "tile" }, h("small", {}, cell), value, marks, input);
    if (!modules.has(module)) modules.set(module, []);
    modules.get(module).push(label);
    return { cell, label, input, value, marks };
  });
  const section = ([module, labels]) => h("div", { class: "module" }, h("h3", {}, `M${module}`), h("div", {}, labels));
  $("grid").replaceChildren(...[...modules].map(section));
  moduleSizes = [...modules.values()].map((labels) => labels.length);
  arrange();
}

/** A module is one row where that fits, else rows of equal length. Small modules stand side by side. */
function arrange() {
  const grid = $("grid");
  if (!tiles.length || !grid.clientWidth) return;
  const dense = tiles.length >= DENSE_FROM;
  const tiny = dense && grid.clientWidth < 12 * TILE_PX.dense + HEADING_PX;
  const tilePx = tiny ? TILE_PX.tiny : dense ? TILE_PX.dense : TILE_PX.usual;
  const longest = Math.max(...moduleSizes);
  const rows = Math.ceil(longest / Math.max(1, Math.floor((grid.clientWidth - HEADING_PX) / tilePx)));
  const fitting = Math.floor((grid.clientWidth + MODULE_GAP_PX) / (longest * tilePx + HEADING_PX + MODULE_GAP_PX));
  grid.style.setProperty("--columns", Math.ceil(longest / rows));
  grid.style.setProperty("--across", Math.max(1, Math.min(fitting, Math.ceil(moduleSizes.length / 8))));
  grid.classList.toggle("dense", dense);
  grid.classList.toggle("tiny", tiny);
  grid.classList.toggle("few", tiles.length <= FEW_UP_TO);
  grid.classList.toggle("wrapped", rows > 1);
}

function showChosen(cell) {
  const notes = [`module ${cell.module}`, cell.cell === snapshot.pack.weakest_cell && "weakest", cell.stale && "no data"];
  const row = (shown) => {
    const [value, bound] = [cell[shown.field], cell[shown.bound]];
    const margin = value != null && bound != null && h("small", {}, `± ${figure(shown, bound, value)}`);
    return fact(shown.label, measure(shown, value), " ", margin);
  };
  const fades = [cell.capacity_fade, cell.power_fade];
  show($("cell-title"), `Cell ${cell.cell} `, h("span", {}, notes.filter(Boolean).join(" · ")));
  show(
    $("cell"),
    Object.values(QUANTITIES).map(row),
    fact("Fade: capacity, power", fades.includes(null) ? DASH : fades.map((fade) => percent(fade, 0)).join(", ")),
  );
}
