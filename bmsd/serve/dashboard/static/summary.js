// The cards about the whole pack: charge, limits, faults and equalization.

import { $, badge, cellLink, fact, h, show } from "./dom.js";
import { DASH, amount, duration, fixed, kilo, percent, sentence, words } from "./format.js";

const SEVERITIES = ["critical", "error", "warning"];
// The lists scroll; past this length the API is the better place to read them.
const LONGEST_LIST = 100;

export const worstFirst = (faults) =>
  faults.toSorted((a, b) => SEVERITIES.indexOf(a.severity) - SEVERITIES.indexOf(b.severity));

export function showSummary(snapshot) {
  showCharge(snapshot.pack);
  show($("limits"), snapshot.limits.map(limitRow));
  showFaults(snapshot);
  showEqualization(snapshot.equalization);
}

function showCharge(pack) {
  const known = pack.soc != null;
  show($("soc"), h("b", {}, percent(pack.soc)), known && h("span", {}, `± ${fixed(pack.soc_bound * 100, 1)}`));
  $("gauge").classList.toggle("unknown", !known);
  const low = known ? Math.max(0, pack.soc - pack.soc_bound) : 0;
  const high = known ? pack.soc + pack.soc_bound : 0;
  $("gauge-fill").style.width = `${low * 100}%`;
  Object.assign($("gauge-band").style, { left: `${low * 100}%`, width: `${(high - low) * 100}%` });

  const spread = `Cells from ${percent(pack.soc_min)} to ${percent(pack.soc_max)}`;
  const weakest = pack.weakest_cell != null && [" · weakest is ", cellLink(pack.weakest_cell)];
  show($("spread"), known ? spread : "No estimate", weakest);

  const [coldest, hottest] = [fixed(pack.temperature_min_c, 0), fixed(pack.temperature_max_c, 0)];
  const temperature = coldest === hottest ? amount(pack.temperature_max_c, "°C", 0) : `${coldest} to ${hottest} °C`;
  const flow = Math.abs(pack.current_a) < 0.05 ? "Current" : pack.current_a > 0 ? "Discharging" : "Charging";
  const size = (value) => (value == null ? null : Math.abs(value));
  show(
    $("readings"),
    fact("Voltage", amount(pack.voltage_v, "V", pack.voltage_v < 100 ? 2 : 1)),
    fact(flow, amount(size(pack.current_a), "A", 1)),
    fact("Power", kilo(size(pack.power_w), "W")),
    fact("Energy left", kilo(pack.energy_wh, "Wh")),
    fact("Usable capacity", amount(pack.capacity_ah, "Ah")),
    fact("Temperature", temperature),
  );
}

function limitRow(limit) {
  const side = (direction) => {
    const [cause, cell] = [limit[`${direction}_limited_by`], limit[`${direction}_cell`]];
    return h(
      "td",
      {},
      h("b", {}, kilo(limit[`${direction}_power_w`], "W")),
      " ",
      h("small", {}, amount(limit[`${direction}_current_a`], "A")),
      h("p", { class: "note" }, cause ? words(cause) : DASH, cell != null && [", ", cellLink(cell)]),
    );
  };
  return h("tr", {}, h("th", { scope: "row" }, `${limit.horizon_s} s`), side("discharge"), side("charge"));
}

function showFaults({ faults, time }) {
  const row = (fault) =>
    h(
      "li",
      {},
      badge(fault.severity, fault.severity),
      h("b", {}, sentence(words(fault.code))),
      fault.cell != null && cellLink(fault.cell),
      h(
        "p",
        { class: "note" },
        `${sentence(fault.message).replace(/\.$/, "")}. For ${duration(Math.max(0, time - fault.since))}`,
        fault.latched ? "; stays until acknowledged." : ".",
      ),
    );
  const calm = h("li", { class: "calm" }, faults ? "No faults" : "Unknown");
  show($("fault-count"), faults?.length > 0 && faults.length);
  show($("faults"), faults?.length ? worstFirst(faults).slice(0, LONGEST_LIST).map(row) : calm);
}

function showEqualization({ reason, targets }) {
  const row = (target) =>
    h(
      "li",
      {},
      h("i", { class: `mark ${target.action}` }),
      cellLink(target.cell, "Cell"),
      `${target.action === "buck" ? "bleed" : "boost"} ${amount(target.charge_ah, "Ah")}`,
      target.duration_s != null && h("span", { class: "note end" }, duration(target.duration_s)),
    );
  show($("target-count"), targets.length > 0 && `${targets.length} ${targets.length > 1 ? "targets" : "target"}`);
  show($("equalization"), sentence(words(reason)));
  show($("targets"), targets.toSorted((a, b) => a.priority - b.priority).slice(0, LONGEST_LIST).map(row));
}
