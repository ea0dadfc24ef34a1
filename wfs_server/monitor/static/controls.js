// The day's actions. Each is one of the daemon's public control requests.

const NUDGE_RATE = 1.5; // arcsec/s
const $ = (id) => document.getElementById(id);
let status, awaited;

// The secret comes in the address's fragment, which no request carries. It leaves the address bar, and lasts for this tab.
function secret() {
  const given = new URLSearchParams(location.hash.slice(1)).get("secret");
  if (given) {
    sessionStorage.setItem("secret", given);
    history.replaceState(null, "", location.pathname);
  }
  return sessionStorage.getItem("secret");
}

function tell(text, refused = false) {
  $("outcome").textContent = text;
  $("outcome").classList.toggle("refused", refused);
}

async function ask(name, request, question) {
  if (awaited || (question && !confirm(question))) return;
  awaited = request.command;
  tell(`${name}…`);
  try {
    const response = await fetch("control", { method: "POST", headers: { "X-Wfs-Secret": secret() }, body: JSON.stringify(request) });
    const { ok, error, file } = await response.json();
    tell(ok ? `${name}: done${file ? `, ${file}` : ""}.` : `${name}: ${error}`, !ok);
  } catch {
    tell(`${name}: the monitor did not answer. See the events before you ask again.`, true);
  }
  awaited = null;
}

export function toggleMask(number) {
  if ($("controls").hidden || !status) return;
  const isMasked = status.masked.includes(number);
  ask(`${isMasked ? "Unmask" : "Mask"} ${number}`, { command: "mask", [isMasked ? "remove" : "add"]: [number] });
}

function setExposure() {
  const given = ["exposure_us", "gain"].filter((key) => $(key).value !== "");
  ask("Exposure and gain", { command: "configure", camera: Object.fromEntries(given.map((key) => [key, $(key).valueAsNumber])) });
}

function nudge() {
  const tilt = [$("nudge-x").valueAsNumber, $("nudge-y").valueAsNumber];
  const question = `Move what reads as zero by ${tilt.join(", ")} arcsec? A closed loop moves the image with it.`;
  ask("Lock point", { command: "lock_point", tilt, relative: true, rate: NUDGE_RATE }, question);
}

const calibrate = (name, frames, first) => () =>
  ask(name, { command: "calibrate", kind: name.toLowerCase(), frames }, `${first} Replace the ${name.toLowerCase()} now?`);

const ACTIONS = {
  "new-reference": () => ask("New reference", { command: "new_reference" }, "Take a new reference? The zero point moves, and the tilts step."),
  "refresh-reference": () => ask("Refresh", { command: "refresh_reference" }),
  hold: () => ask("Renewal", { command: "configure", reference: { renew: Boolean(status?.reference.held) } }),
  dark: calibrate("Dark", 200, "The light must be blocked."),
  flat: calibrate("Flat", 1000, "The Sun must be defocused or moving."),
  offsets: calibrate("Offsets", 100, "The sensor must see a pinhole or a flat wavefront."),
  "set-exposure": setExposure,
  nudge,
  mask: () => toggleMask($("window").valueAsNumber),
  "save-history": () => ask("Save history", { command: "save_history" }),
};

$("controls").onsubmit = (event) => {
  event.preventDefault();
  ACTIONS[event.submitter.id]();
};

export function showControls(snapshot) {
  status = snapshot.status;
  $("controls").hidden = !(secret() && snapshot.control);
  document.body.classList.toggle("controlled", !$("controls").hidden);
  const work = status?.work.find(({ command }) => command === awaited);
  $("progress").hidden = !awaited;
  if (work?.progress) $("progress").value = work.progress;
  else $("progress").removeAttribute("value");
  $("hold").textContent = status?.reference.held ? "Resume renewal" : "Hold renewal";
  for (const key of ["exposure_us", "gain"]) $(key).placeholder = status?.settings.camera[key] ?? "";
}
