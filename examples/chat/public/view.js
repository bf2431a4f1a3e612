// Draws the chat. Nothing here knows about socketgd.
const byId = (id) => document.getElementById(id);
const fields = byId("compose").elements;
let me;

/** `append` makes text nodes of strings, so nothing that a user typed is read as HTML. */
function element(tag, className, ...children) {
  const node = Object.assign(document.createElement(tag), { className });
  node.append(...children);
  return node;
}

/** A button that may be gone after its click, so it hands the focus to the message field. */
function button(action, ...children) {
  const node = element("button", "plain", ...children);
  node.onclick = () => {
    action();
    fields.text.focus();
  };
  return node;
}

const drawn = new Map();

/** Leaves an unchanged list alone, so that the keyboard's focus stays in it. */
function drawList(id, items, drawItem) {
  if (drawn.get(id) === JSON.stringify(items)) return;
  drawn.set(id, JSON.stringify(items));
  byId(id).replaceChildren(...items.map(drawItem));
}

function bubble({ from = me, to, text }, state) {
  const author = from === me ? "You" : from;
  const heading = to ? `${author} to ${to === me ? "you" : to}, in private` : author;
  const node = element("li", state ? `own ${state}` : "", element("b", "", heading), element("p", "", text));
  if (state) node.append(element("small", "state", state));
  return node;
}

export function askForName(logIn) {
  const form = byId("login");
  form.hidden = false;
  form.elements.user.focus();
  form.onsubmit = (event) => {
    event.preventDefault();
    form.hidden = true;
    logIn(form.elements.user.value);
  };
}

export function openChat(user, { send, logOut }) {
  me = byId("user").textContent = user;
  byId("chat").hidden = false;
  fields.text.focus();
  byId("logout").onclick = () => logOut().catch(showProblem);
  byId("compose").onsubmit = (event) => {
    event.preventDefault();
    const text = fields.text.value.trim();
    if (!text) return;
    fields.text.value = byId("problem").textContent = "";
    byId("messages").scrollTop = 0;
    send({ to: fields.to.value.trim() || undefined, text }).catch((error) => {
      fields.text.value ||= text;
      showProblem(error);
    });
  };
}

export function addLine(line, maxLines) {
  const history = byId("history");
  history.append(bubble(line, line.from === me ? "sent" : undefined));
  if (history.children.length > maxLines) history.firstElementChild.remove();
}

export function showUnsent(messages) {
  drawList("unsent", messages, (message) => {
    if (!message.retry) return bubble(message, "sending");
    const node = bubble(message, "failed");
    node.append(element("small", "", `: ${message.reason}`));
    node.append(element("div", "", button(message.retry, "Retry"), " ", button(message.discard, "Discard")));
    return node;
  });
}

export function showPeople(people) {
  const others = people.filter(({ name }) => name !== me);
  drawList("people", others, ({ name, isOnline }) => {
    const status = isOnline ? "online" : "offline";
    return element(
      "li",
      status,
      button(() => (fields.to.value = name), name, " ", element("small", "", status)),
    );
  });
}

export function showConnection(isConnected) {
  byId("connection").textContent = isConnected ? "Connected" : "Not connected";
  byId("connection").className = isConnected ? "online" : "offline";
  // Who is online is not known any more.
  if (!isConnected) showPeople([]);
}

export function showDisplaced() {
  for (const field of fields) field.disabled = true;
  showProblem(new Error("You have opened the chat somewhere else. Reload to go on here."));
}

export function showProblem(error) {
  byId("problem").textContent = error.message;
}
