// Polls the monitor and fills the page. All text goes in through textContent, so none of it can become markup.
import { drawBars, drawHistogram, drawHistory, duration, shape } from "./charts.js";
import { showControls, toggleMask } from "./controls.js";
import { Zoom } from "./zoom.js";

const POLL_MS = 250;
const DAY_POLL_MS = 5000;
const SIGNS = { good: "✓", degraded: "▲", stopped: "✕" };
const $ = (id) => document.getElementById(id);
const say = (id, text) => ($(id).textContent = text);
const whole = (value) => Math.round(value).toLocaleString("en");
const signed = (value) => (value < 0 ? "−" : "+") + Math.abs(value).toFixed(2);
const TROUBLE = {
  no_camera: "The camera is gone: the daemon receives no frames.",
  no_light: "No light. The reference and the zero point are kept.",
  lost: "Lock is lost: the scene does not match the reference.",
};

function announce(state, alert, stale) {
  say("state", state.replace("_", " "));
  say("alert", alert);
  $("alert").hidden = !alert;
  document.body.classList.toggle("stale", stale);
}

function showVerdict({ level, reason, remedy }) {
  $("verdict").dataset.level = level;
  // A screen reader reads out every change.
  const text = `${SIGNS[level]} ${level}`;
  if ($("verdict").textContent !== text) say("verdict", text);
  say("reason", reason);
  say("remedy", remedy);
  document.title = `${text} · wfs-server`;
}

async function fetchJson(path) {
  return (await fetch(path, { signal: AbortSignal.timeout(2000) })).json();
}

// The new picture replaces the old only once it has loaded, so nothing flickers.
async function loadPicture(node, attribute, path) {
  const response = await fetch(path, { signal: AbortSignal.timeout(2000) });
  if (!response.ok) return false;
  const reader = new FileReader();
  reader.readAsDataURL(await response.blob());
  await new Promise((done) => (reader.onload = done));
  node.setAttribute(attribute, reader.result);
  return true;
}

let drawnRun, drawnFrame, drawnReference, drawnEvent, day;
const zoom = new Zoom($("view"), $("zoom-in"), $("zoom-out"));
const showsTheDay = () => $("span").getAttribute("aria-pressed") === "true";

$("span").onclick = () => {
  $("span").setAttribute("aria-pressed", !showsTheDay());
  day = null;
};

function layOutCells({ shape: [rows, columns], centres, window: side, regions }) {
  $("cells").style.setProperty("--pen", Math.max(side / 24, columns / 1000));
  if (zoom.columns !== columns || zoom.rows !== rows) zoom.reset(columns, rows);
  $("frame").setAttribute("width", columns);
  $("frame").setAttribute("height", rows);
  $("frame").removeAttribute("href");
  const cells = centres.map(([x, y], number) => {
    const cell = shape("g", { transform: `translate(${x} ${y})` });
    const outline = shape("rect", { x: -side / 2, y: -side / 2, width: side, height: side });
    cell.append(outline, shape("path"), shape("text", { "font-size": side * 0.5 }, number % (centres.length / regions)), shape("title"));
    cell.onclick = () => zoom.grip?.dragged || toggleMask(number);
    return cell;
  });
  $("cells").replaceChildren(...cells);
}

function arrow(x, y) {
  const head = Math.min(3.5 / (Math.hypot(x, y) || 1), 0.6);
  const barb = (side) => `${x - head * (x + 0.55 * side * y)} ${y - head * (y - 0.55 * side * x)}`;
  return `M0 0L${x} ${y}M${barb(1)}L${x} ${y}L${barb(-1)}`;
}

function showCells({ tilts: [xs, ys], reasons, flagged, frame }, { window: side, count, regions }) {
  const subapertures = count / regions;
  [...$("cells").children].forEach((cell, n) => {
    const [, path, , title] = cell.children;
    const name = regions > 1 ? `${n % subapertures} in region ${Math.floor(n / subapertures)} (window ${n})` : n;
    cell.classList.toggle("flagged", reasons[n] !== "");
    path.setAttribute("d", reasons[n] ? "" : arrow(xs[n] * side, ys[n] * side));
    title.textContent = `${name}: ${reasons[n] || `${signed(xs[n])}, ${signed(ys[n])} arcsec`}`;
  });
  const lines = flagged.map(([reason, places]) => {
    const [line, name] = [document.createElement("li"), document.createElement("b")];
    name.textContent = reason;
    line.append(name, `: ${places}`);
    return line;
  });
  $("flagged").replaceChildren(...(lines.length ? lines : ["None"]));
  say("frame-note", `frame ${frame} · an arrow as long as a window is 1″`);
}

// Numbers the tiles of the references, and marks those of the regions with no valid tilt.
function showRegions(validByRegion) {
  const across = Math.ceil(Math.sqrt(validByRegion.length));
  const tiles = validByRegion.map((valid, region) => {
    const tile = document.createElement("b");
    return Object.assign(tile, { textContent: region, title: `Region ${region}: ${valid} valid`, className: valid ? "" : "unlocked" });
  });
  $("regions").style.gridTemplate = `repeat(${across}, 1fr) / repeat(${across}, 1fr)`;
  $("regions").replaceChildren(...(tiles.length > 1 ? tiles : []));
}

function lockNote(validByRegion = []) {
  const unlocked = validByRegion.flatMap((valid, region) => (valid ? [] : [region]));
  if (validByRegion.length < 2) return [];
  return [unlocked.length ? `No lock in region ${unlocked.join(", ")}` : `Lock in all ${validByRegion.length} regions`];
}

function showWavefront(wavefront, regions) {
  $("wavefront").hidden = !wavefront;
  if (!wavefront) {
    say("wavefront-note", "no valid tilt");
    return $("modes-chart").replaceChildren();
  }
  const { picture, limit_um: limit, rms_um: rms, names, modes, zernikes, published } = wavefront;
  $("map").src = picture;
  say("map-high", `+${+limit.toPrecision(1)}`);
  say("map-low", `−${+limit.toPrecision(1)}`);
  say("wavefront-note", `${regions > 1 ? "mean of regions · " : ""}${rms.toFixed(2)} rms`);
  say("modes-title", zernikes ? "Modes, µm rms" : "Modes of the matrix, by row");
  say("modes-note", published ? "as published" : "fitted for this page");
  drawBars($("modes-chart"), names, modes, zernikes ? 0.1 : 1e-12);
}

function showEvents({ events }) {
  if (drawnEvent === events.at(-1)?.t_ns) return;
  drawnEvent = events.at(-1)?.t_ns;
  const lines = events.map(({ t_ns: time, kind, text }) => {
    const [line, clock] = [document.createElement("li"), document.createElement("time")];
    clock.textContent = new Date(time / 1e6).toLocaleTimeString("en-GB");
    line.append(clock, ` ${{ finding_cleared: "cleared: " }[kind] ?? ""}${text}`);
    return line;
  });
  $("events").replaceChildren(...lines.reverse());
}

// A row of the last minutes is [time, tip, tilt, r0, valid, light, latency]. The day's rows lack the tip and the tilt.
async function showCharts({ status, history, history_s: longest }) {
  const column = (rows, k, scale = 1) => rows.map((row) => [row[0], row.at(k) === null ? null : scale * row.at(k)]);
  const events = status.events.map(({ t_ns: time, kind, text }) => [(time - status.t_ns) / 1e9, kind, text]);
  let [rows, axis] = [history, { spans: [10, 30, 60, longest], events }];
  drawHistory($("tip-tilt-chart"), [column(rows, 1), column(rows, 2)], { ...axis, least: 0.1, signed: true });
  if (showsTheDay()) {
    if (!day || Date.now() - day.fetched > DAY_POLL_MS) day = { ...(await fetchJson("day.json")), fetched: Date.now() };
    [rows, axis] = [day.history, { spans: [600, 3600, 14400, 43200, 86400], gap: 2 * day.bin_s, events: day.events }];
  }
  drawHistory($("r0-chart"), [column(rows, -4, 100)], { ...axis, least: 20 });
  drawHistory($("valid-chart"), [column(rows, -3, 100)], { ...axis, least: 100 });
  drawHistory($("light-chart"), [column(rows, -2, 100)], { ...axis, least: 100 });
  drawHistory($("p99-chart"), [column(rows, -1)], { ...axis, least: 100 });
}

function calibrationNote({ file, age_s: age }) {
  if (!file) return "not calibrated";
  return age === null ? file : `${file}, ${duration(age)} old`;
}

function showFigures({ status, cells, latency_edges_us: edges }) {
  const { counters, reference, latency_us: latency, settings: { sensor } } = status;
  const method = `${sensor.mismatch.replace("2", "²")} + ${sensor.subpixel}`.toUpperCase() + (sensor.refine ? ", refined" : "");
  say("description", [calibrationNote(status.calibration), status.camera, method, status.backend_detail].join(" · "));
  say("valid", `${status.valid} of ${status.geometry.count}`);
  const { exposure_us: exposure, gain } = status.settings.camera;
  say("light", `${whole(100 * status.light)}%`);
  say("exposure", ["Light", exposure && `${exposure} µs`, gain !== null && `gain ${gain}`].filter(Boolean).join(" · "));
  say("rate", whole(status.rate_hz));
  say("skipped", whole(counters.skipped));
  say("rejected", whole(counters.rejected));
  const age = reference.age_s === null ? "none yet" : `${whole(reference.age_s)} s old`;
  say("reference-age", reference.held ? `${age}, held` : age);
  const facts = [`Number ${reference.count}`, `Zero point ${reference.zero_point}`, `Match ${status.correlation.toFixed(3)}`];
  if (status.lock_point.some(Boolean)) facts.push(`Lock point ${status.lock_point.map(signed).join(", ")}″`);
  say("reference-note", [...lockNote(cells?.valid_by_region), ...(reference.count ? facts : []), reference.note && `Refused: ${reference.note}`].join("\n").trim());
  ["tip", "tilt"].forEach((id, axis) => say(id, status.valid ? signed(status.tip_tilt[axis]) : "–"));
  if (status.settings?.seeing?.interaction) say("r0-meaning", "of the air, also in closed loop");
  say("r0", status.r0 === null ? "–" : (100 * status.r0).toFixed(1));
  say("latency", `p50 ${whole(latency.p50)} · p99 ${whole(latency.p99)}`);
  drawHistogram($("latency-chart"), latency.histogram, edges);
}

// A daemon of an earlier release sends its warnings with no kinds.
function findingLines({ findings, warnings }) {
  return findings.length ? findings.map(({ kind, text }) => `[${kind}] ${text}`) : warnings;
}

async function show(snapshot) {
  const { status, cells, connected, endpoint } = snapshot;
  showVerdict(snapshot.verdict);
  showControls(snapshot);
  if (!status) return announce("no_daemon", `No daemon: nothing has come from ${endpoint}.`, true);
  if (connected) {
    announce(status.state, [TROUBLE[status.state], status.camera_note, ...findingLines(status)].filter(Boolean).join(" "), status.state === "no_camera");
  } else {
    announce("no_daemon", `The daemon is gone: nothing from ${endpoint} for ${whole(snapshot.silent_s)} s.`, true);
  }
  showFigures(snapshot);
  showEvents(status);
  await showCharts(snapshot);
  if (drawnRun !== status.run) layOutCells(status.geometry);
  drawnRun = status.run;
  showWavefront(cells?.wavefront, status.geometry.regions);
  showRegions(cells?.valid_by_region ?? []);
  if (!cells || drawnFrame === status.run + cells.frame) return;
  await loadPicture($("frame"), "href", "frame.png");
  showCells(cells, status.geometry);
  drawnFrame = status.run + cells.frame;
  // For a second after a change, because the preview can be a little behind the status.
  if (drawnReference !== status.run + status.reference.count || status.reference.age_s < 1) {
    $("reference").hidden = !(cells.referenced && (await loadPicture($("reference"), "src", "reference.png")));
    drawnReference = $("reference").hidden ? "" : status.run + status.reference.count;
  }
}

for (;;) {
  try {
    await show(await fetchJson("state.json"));
  } catch {
    showVerdict({ level: "stopped", reason: "The monitor does not answer.", remedy: "Start it with `wfs-server monitor`." });
    announce("no_monitor", "This page has lost the monitor, and shows old figures. It keeps trying.", true);
  }
  await new Promise((done) => setTimeout(done, POLL_MS));
}
