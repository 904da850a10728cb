// Keys, names, values and agents are users' text: they reach the page through textContent only.

const POLL_MS = 2000;
// Each poll passes the guard, which would keep an absent operator's own session alive.
const PAUSE_AFTER_MS = 5 * 60 * 1000;

const byId = (id) => document.getElementById(id);
const fromTemplate = (id) => byId(id).content.firstElementChild.cloneNode(true);

const view = { find: "", cursors: [], next: null };
let latestPoll = 0;
let timer;
let lastInput = Date.now();
let isPaused = false;

async function request(method, parameters) {
  const own = new URLSearchParams(Object.entries(parameters).filter(([, value]) => value != null));
  const response = await fetch(`${location.search ? location.search + "&" : "?"}${own}`, {
    method,
    headers: { Accept: "application/json", "X-Session-Inspector": "1" },
    redirect: "manual",
    signal: AbortSignal.timeout(15000),
  });
  if (response.ok) return response;
  const isSignedOut = response.type === "opaqueredirect" || response.status === 401;
  const body = await response.json().catch(() => null);
  const message = isSignedOut
    ? "You are signed out. Reload the page to sign in."
    : body?.message ?? `The server answered ${response.status}.`;
  throw Object.assign(new Error(message), { isRefusal: isSignedOut || response.status === 403 });
}

async function poll() {
  clearTimeout(timer);
  const thisPoll = ++latestPoll;
  isPaused = document.hidden || Date.now() - lastInput > PAUSE_AFTER_MS;
  if (isPaused) return showStatus("Paused");
  try {
    const query = { inspect: "data", inspect_find: view.find, inspect_after: view.cursors.at(-1) };
    const data = await (await request("GET", query)).json();
    if (thisPoll !== latestPoll) return;
    render(data);
    showStatus("Live");
  } catch (error) {
    if (thisPoll !== latestPoll) return;
    showStatus("Offline", error.message);
    if (error.isRefusal) return byId("tree").querySelectorAll("tbody").forEach((body) => body.remove());
  }
  timer = setTimeout(poll, POLL_MS);
}

function showStatus(status, problem = "") {
  setText(byId("status"), status);
  byId("status").className = status.toLowerCase();
  setText(byId("problem"), problem);
  byId("problem").hidden = !problem;
}

// What has not changed is left alone, so that focus, selection and a click survive a poll.
function setText(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

function sync(container, selector, items, idOf, create, update) {
  const wanted = new Set(items.map(idOf));
  const kept = new Map();
  for (const element of container.querySelectorAll(`:scope > ${selector}`)) {
    if (wanted.has(element.dataset.id) && !kept.has(element.dataset.id)) kept.set(element.dataset.id, element);
    else element.remove();
  }
  let place = container.querySelector(`:scope > ${selector}`);
  for (const item of items) {
    const id = idOf(item);
    const element = kept.get(id) ?? create();
    kept.delete(id);
    element.dataset.id = id;
    if (element === place) place = place.nextElementSibling;
    else container.insertBefore(element, place);
    update(element, item);
  }
}

function render(data) {
  for (const figure of document.querySelectorAll("[data-stat]")) {
    const value = data.stats[figure.dataset.stat];
    setText(figure, figure.dataset.stat === "bytes" ? size(value) : value.toLocaleString());
  }
  renderChart([...data.counts, { ...data.stats, at: data.now }]);
  renderTree(data);
  renderEvents(data.events);
}

function renderChart(counts) {
  const end = counts.at(-1).at;
  const span = Math.max(end - counts[0].at, 60000);
  const top = Math.max(1, ...counts.flatMap((count) => [count.parents, count.children]));
  const x = (count) => 100 - (100 * (end - count.at)) / span;
  for (const series of ["parents", "children"]) {
    const line = counts.map((count) => `${x(count)},${100 - (100 * count[series]) / top}`).join(" ");
    byId(`${series}-line`).setAttribute("points", line);
    byId(`${series}-area`).setAttribute("points", `${x(counts[0])},100 ${line} 100,100`);
  }
  setText(byId("chart-top"), top.toLocaleString());
  setText(byId("chart-start"), `${Math.round(span / 60000)} min ago`);
}

function renderTree({ parents, next, now }) {
  const idOf = (session) => session.id;
  sync(byId("tree"), "tbody", parents, idOf, () => document.createElement("tbody"), (body, parent) => {
    const update = (row, session) => renderRow(row, session, parent, now);
    sync(body, "tr", [parent, ...parent.children], idOf, () => fromTemplate("row"), update);
  });
  view.next = next;
  byId("next").disabled = !next;
  byId("previous").disabled = view.cursors.length === 0;
  setText(byId("page"), `Page ${view.cursors.length + 1}`);
  byId("empty").hidden = parents.length > 0;
  setText(byId("empty"), view.find ? "No session has this id or a login of this name." : "No sessions.");
}

function renderRow(row, session, parent, now) {
  const { login } = session;
  const isParent = session === parent;
  const client = [session.address, session.agent].filter(Boolean).join(" · ");
  const isMatch = view.find && (session.id === view.find.trim() || login?.principal.name === view.find);
  const texts = {
    name: isParent ? session.id : session.key ?? "(the parent's login)",
    detail: !isParent ? session.id : parent.holds_remembered_logins ? "Remembered logins" : client,
    principal: login?.principal.name ?? "",
    realm: login ? describeLogin(login) : "",
    size: size(session.bytes),
    left: session.expires == null ? "no limit" : duration(session.expires - now),
  };
  for (const [name, text] of Object.entries(texts)) setText(row.querySelector(`.${name}`), text);
  row.className = `${isParent ? "parent" : "child"}${isMatch ? " match" : ""}`;
  row.querySelector(".session").title =
    `${session.id}\nCreated ${moment(session.created)}\nLast used ${moment(session.accessed)}\n${client}`;
  renderAttributes(row.querySelector(".attributes"), session);
  row.querySelector(".revoke").onclick = () => confirmRevocation(session, parent);
}

function describeLogin({ principal, acting_as, is_remembered, is_recalled }) {
  const memory = is_recalled ? "only remembered" : is_remembered && "remembered";
  return [principal.realm, acting_as && `as ${acting_as.name}`, memory].filter(Boolean).join(" · ");
}

function renderAttributes(list, { attributes, attribute_count }) {
  const texts = attributes.map(({ name, value }) => (value == null ? name : `${name} = ${value}`));
  if (attribute_count > texts.length) texts.push(`and ${attribute_count - texts.length} more`);
  sync(list, "li", texts, (text) => text, () => document.createElement("li"), (item, text) => {
    setText(item, text);
    item.title = text;
  });
}

function renderEvents(events) {
  const idOf = (event) => `${event.at} ${event.kind} ${event.id}`;
  sync(byId("events"), "li", events.toReversed(), idOf, () => fromTemplate("event"), (item, event) => {
    item.className = event.kind;
    setText(item.querySelector(".kind"), event.kind);
    setText(item.querySelector(".reason"), event.reason?.replace("_", " ") ?? "");
    setText(item.querySelector("time"), new Date(event.at).toLocaleTimeString());
    setText(item.querySelector(".id"), event.id);
    item.querySelector(".id").onclick = () => search((byId("find").value = event.id));
  });
  byId("no-events").hidden = events.length > 0;
}

function confirmRevocation(session, parent) {
  const effect = byId("confirm-effect");
  setText(byId("confirm-id"), session.id);
  setText(effect, session === parent
    ? "It ends at once, with all its children and their logins."
    : "It ends at once, with its login. The rest of its family stays.");
  effect.className = "";
  byId("confirm-revoke").onclick = async () => {
    try {
      await request("POST", { inspect_parent: parent.id, inspect_serial: session.serial });
      byId("confirm").close();
      poll();
    } catch (error) {
      setText(effect, `The revocation failed: ${error.message}`);
      effect.className = "problem";
    }
  };
  byId("confirm").showModal();
}

function search(text) {
  Object.assign(view, { find: text, cursors: [], next: null });
  poll();
}

function size(bytes) {
  const power = Math.min(3, Math.floor(Math.log2(Math.max(bytes, 1)) / 10));
  return power ? `${(bytes / 1024 ** power).toFixed(1)} ${" KMG"[power]}iB` : `${bytes} B`;
}

function duration(milliseconds) {
  const seconds = Math.max(0, Math.ceil(milliseconds / 1000));
  const [days, hours, minutes] = [86400, 3600, 60].map((unit) => Math.floor(seconds / unit));
  if (days) return `${days} d ${hours % 24} h`;
  if (hours) return `${hours} h ${minutes % 60} min`;
  return minutes ? `${minutes} min ${seconds % 60} s` : `${seconds} s`;
}

function moment(time) {
  return new Date(time).toLocaleString();
}

byId("search").onsubmit = (event) => {
  event.preventDefault();
  search(byId("find").value);
};
byId("find").oninput = ({ target }) => target.value || search("");
byId("confirm-cancel").onclick = () => byId("confirm").close();
byId("next").onclick = () => {
  if (view.next) view.cursors.push(view.next);
  view.next = null;
  poll();
};
byId("previous").onclick = () => {
  view.cursors.pop();
  view.next = null;
  poll();
};
for (const input of ["pointermove", "pointerdown", "keydown", "wheel", "visibilitychange"]) {
  document.addEventListener(input, () => {
    lastInput = Date.now();
    if (isPaused) poll();
  }, { passive: true });
}
poll();
