// Wires the controls to the lanes, and keeps asking what the server's handlers have seen.
import { openPlainLane, openSocketGDLane } from "./lanes.js";
import { LANES, MAX_MESSAGES, Run } from "./run.js";
import { LaneView, prefersStillness, setText } from "./view.js";

const STREAM_INTERVAL_MS = 250;
const POLL_INTERVAL_MS = 80;
const RETRY_INTERVAL_MS = 1000;
const STOPPED = 'The playground has stopped. Start it again with "npm run playground".';

const byId = (id) => document.getElementById(id);
const sleep = (ms) => new Promise((resolve) => setTimeout(resolve, ms));
const showProblem = (text) => setText(byId("problem"), text);
const isPressed = (id) => byId(id).ariaPressed === "true";
const fetchState = async (query) => (await fetch(`/api/state?${new URLSearchParams(query)}`)).json();
const control = (name) => fetch(`/api/${name}`, { method: "POST" }).catch(() => showProblem(STOPPED));

function describe({ link, pid }) {
  const server = pid ? `The server is process ${pid}.` : "The server was killed, and is starting again.";
  if (link.isCut) return `The link is cut. ${server}`;
  if (link.isFlaky) return `The link drops every few seconds. ${server}`;
  return `The link is up, and takes ${link.latencyMs} ms each way. ${server}`;
}

function bindControls(run, sendOnBoth) {
  let lastStored;
  let isLeaving = false;
  const send = (text) => isLeaving || (lastStored = sendOnBoth(text));
  // socketgd's promise starts when enqueue resolves. A message that the browser's own reload overtakes is shown
  // as "not accepted".
  const reload = async (focusId) => {
    isLeaving = true;
    run.settings.focusId = focusId;
    await lastStored;
    location.reload();
  };

  const { settings } = run;
  const showStreaming = () => setText(byId("stream"), settings.streaming ? "Pause stream" : "Start stream");
  settings.streaming ??= !prefersStillness.matches;
  showStreaming();
  setInterval(() => settings.streaming && send(`Order ${run.messages.length + 1}`), STREAM_INTERVAL_MS);

  byId("stream").onclick = () => {
    settings.streaming = !settings.streaming;
    showStreaming();
  };
  byId("cut").onclick = () => control(isPressed("cut") ? "mend" : "cut");
  byId("flaky").onclick = () => control(isPressed("flaky") ? "steady" : "flaky");
  byId("kill").onclick = () => control("kill");
  byId("reload").onclick = () => reload("reload");
  byId("reset").onclick = async () => {
    run.end();
    await Promise.all([control("mend"), control("steady")]);
    await reload();
  };
  byId("resend").checked = Boolean(settings.resend);
  byId("resend").onchange = ({ target }) => (settings.resend = target.checked);
  byId("compose").onsubmit = (event) => {
    event.preventDefault();
    send(byId("text").value);
    byId("text").value = "";
  };
  byId("controls").disabled = false;
  byId(settings.focusId)?.focus();
  delete settings.focusId;
}

async function follow(run, views, boot) {
  for (let isFirst = true; ; isFirst = false) {
    const askedAt = Date.now();
    const state = await fetchState({ run: run.id, since: run.reportCount }).catch(() => undefined);
    if (!state) {
      showProblem(STOPPED);
      await sleep(RETRY_INTERVAL_MS);
      continue;
    }
    if (state.boot !== boot) return location.reload();
    if (byId("problem").textContent === STOPPED) showProblem("");

    run.count(state.reports, askedAt);
    if (!isFirst) for (const { lane } of state.reports) views[lane].fly("ack");
    for (const lane of LANES) views[lane].draw(run);
    byId("cut").ariaPressed = state.link.isCut;
    byId("flaky").ariaPressed = state.link.isFlaky;
    document.body.dataset.server = state.pid ? "up" : "down";
    setText(byId("situation"), describe(state));
    await sleep(POLL_INTERVAL_MS);
  }
}

async function start() {
  showProblem("");
  const { boot, link } = await fetchState();
  const run = new Run(boot);
  const views = Object.fromEntries(LANES.map((lane) => [lane, new LaneView(lane, link.latencyMs)]));
  const sendPlain = openPlainLane(link.url, run, views.plain);
  const sendGuaranteed = openSocketGDLane(link.url, run, views.socketgd, showProblem);
  addEventListener("pagehide", () => run.save());
  bindControls(run, (text) => {
    if (run.messages.length >= MAX_MESSAGES)
      return showProblem(`That was ${MAX_MESSAGES} messages. Start over for more.`);
    const note = run.add(text);
    // Saved first: a number that was used twice would count as a duplicate.
    run.save();
    void sendPlain(note);
    return sendGuaranteed(note);
  });
  await follow(run, views, boot);
}

// Tabs would share one record, so they take turns.
const waiting = setTimeout(showProblem, 1000, "The playground is open in another tab. Close that one to go on here.");
navigator.locks
  .request("socketgd-playground", () => {
    clearTimeout(waiting);
    return start();
  })
  .catch((error) => showProblem(`The playground could not start: ${error.message}`));
