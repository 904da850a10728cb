// Gives each browser tab a session key of its own, and adds it to what the page sends to its origin.
(() => {
  "use strict";
  if (window.subsessionTab) return;

  const PARAMETER = "_tab";
  const SLOT = "subsession-tab";
  const endpoint = document.currentScript.src.split(/[?#]/)[0];
  const plainFetch = window.fetch.bind(window);
  const plainReplaceState = history.replaceState.bind(history);

  // URLs

  /** The parsed URL, if it is of this origin. */
  function ownUrl(target) {
    try {
      const url = new URL(target, document.baseURI);
      const scheme = url.protocol.replace(/^ws/, "http");
      return scheme === location.protocol && url.host === location.host ? url : null;
    } catch {
      return null;
    }
  }

  function keyIn(url) {
    const key = new URLSearchParams(url.search).get(PARAMETER);
    return /^[\w-]{1,64}$/.test(key ?? "") ? key : null;
  }

  /** Only the key changes, so a relative URL stays relative and other parameters keep their form. */
  function withKey(target) {
    const url = ownUrl(target);
    if (!url || keyIn(url) === tab.key) return target;
    const [, path, query, fragment] = String(target).trim().match(/^([^?#]*)([^#]*)(.*)$/s);
    // A URL with neither path nor query stands for the page's own, with the page's query.
    const pairs = (path || query ? query : url.search).slice(1).split("&");
    const others = pairs.filter((pair) => pair && !new URLSearchParams(pair).has(PARAMETER));
    return `${path}?${[...others, `${PARAMETER}=${tab.key}`].join("&")}${fragment}`;
  }

  const absoluteWithKey = (target) => withKey(ownUrl(target)?.href ?? target);

  // Which key is this tab's
  //
  // sessionStorage lasts as long as the tab, but a duplicate starts with a copy of it. So a page
  // holds its key while it shows: it signs the stored record, takes a Web Lock, and answers other
  // tabs on a channel. A page that finds another's signature may be in a copy. It may also follow
  // a page that was unloaded, or whose last write was lost, so it forks only if that page lives.

  /** How long a page that has begun to leave may take to be gone, once the next page runs. */
  const LEAVING_MS = 1000;
  /** How long a living page may take to answer. */
  const ANSWER_MS = 2000;

  const lockOn = (key) => `${SLOT}:${key}`;

  const randomKey = () =>
    Array.from(crypto.getRandomValues(new Uint8Array(12)), (n) => (n % 36).toString(36)).join("");

  function load() {
    try {
      return JSON.parse(sessionStorage.getItem(SLOT));
    } catch {
      return null;
    }
  }

  function save(record) {
    try {
      sessionStorage.setItem(SLOT, JSON.stringify(record));
    } catch {
      // Without storage every page looks like a new tab, and forks the one before.
    }
  }

  async function requestFork(from, to) {
    const query = new URLSearchParams({ from, to });
    const signal = AbortSignal.timeout(30_000);
    const response = await plainFetch(`${endpoint}?${query}`, { method: "POST", signal });
    if (response.ok) return true;
    const { error, message } = await response.json().catch(() => ({}));
    // An earlier page of this tab has asked, or written.
    if (error === "already_exists") return false;
    throw new Error(`this tab's session was not forked: ${message ?? response.status}`);
  }

  /** One at a time: in a fresh browser the first gets the cookie, and the others send it. */
  function fork(from, to) {
    const request = () => requestFork(from, to);
    return navigator.locks ? navigator.locks.request(SLOT, request) : request();
  }

  /** Whether a living page holds `key`. A frozen one cannot answer, but keeps its lock. */
  function isHeld(key) {
    const channel = new BroadcastChannel(SLOT);
    const done = new AbortController();
    return new Promise((resolve) => {
      channel.onmessage = ({ data }) => data.holds === key && resolve(true);
      channel.postMessage({ claims: key });
      const lock = navigator.locks?.request(lockOn(key), { signal: done.signal }, () => false);
      lock?.then(resolve, () => {});
      setTimeout(resolve, ANSWER_MS, Boolean(lock));
    }).finally(() => (channel.close(), done.abort()));
  }

  /**
   * Firefox restores a page for its Back button with the storage as that page left it, so the page
   * would miss a change of key. A message on a channel that it has open drops it from that cache.
   */
  function dropCachedPages(key) {
    const channel = new BroadcastChannel(lockOn(key));
    channel.postMessage(null);
    channel.close();
  }

  function ownTab() {
    const page = randomKey();
    // `from` is the key that is still to be forked, with "" for the session without a tab.
    let record = { key: keyIn(location) ?? randomKey() };
    // Both are set once this page knows its key.
    let channel, unlock;
    let mayBeLeaving = false;
    let holdAgain;
    // Stays open in the Back button's cache, for `dropCachedPages`.
    let cacheChannel;
    let isOutdated = false;
    const self = {
      get key() {
        return record.key;
      },
    };

    function change(fields) {
      record = { ...record, ...fields };
      save(record);
    }

    function waitFor(work) {
      const ready = (self.ready = work.then(() => record.key));
      const open = () => {
        if (self.ready === ready) self.gate = null;
      };
      self.gate = ready.then(open, (error) => (open(), console.error(error)));
    }

    function hold() {
      unlock?.();
      change({ page, hasOpener: Boolean(window.opener) });
      const released = new Promise((resolve) => (unlock = resolve));
      navigator.locks?.request(lockOn(record.key), { mode: "shared" }, () => released).catch(() => {});
    }

    function release() {
      clearTimeout(holdAgain);
      unlock?.();
      if (load()?.page === page) change({ page: null });
    }

    function reload() {
      const url = withKey(location.href);
      change({ isReloading: true });
      // Going to the same URL would only scroll to its fragment, and `reload` would repeat a POST.
      if (url === location.href) plainReplaceState(history.state, "", "?");
      location.replace(url);
    }

    /** `shown` is the key that the server made this page for. */
    function settle(shown) {
      const { key, from, isReloading } = record;
      record.isReloading = false;
      cacheChannel?.close();
      cacheChannel = new BroadcastChannel(lockOn(key));
      cacheChannel.onmessage = () => (isOutdated = mayBeLeaving);
      const former = load()?.key;
      if (former && former !== key && history.length > 1) dropCachedPages(former);
      hold();
      channel.postMessage({ claims: key });
      // Only once, or a server that strips the key would cause a loop.
      const isForeign = shown !== key && shown !== from && !isReloading;
      if (!isForeign) plainReplaceState(history.state, "", withKey(location.href));
      if (from == null) {
        self.ready = Promise.resolve(key);
        self.gate = null;
        if (isForeign) reload();
        return;
      }
      const forked = fork(from, key).then((isCopied) => {
        if (record.key !== key) return;
        change({ from: null });
        // An earlier try failed, so this page was made before the copy.
        if (isCopied && shown === key) reload();
      });
      waitFor(isForeign ? forked.finally(reload) : forked);
    }

    /** A copy made while the tab showed another site has no signature, so ask the other tabs. */
    function listen() {
      const opened = (channel = new BroadcastChannel(SLOT));
      const answer = (key) => {
        if (opened.onmessage && key === record.key) opened.postMessage({ holds: key });
      };
      channel.onmessage = ({ data }) => {
        // The page that asks may be this tab's next one, which can run before this one is gone.
        if (mayBeLeaving) setTimeout(answer, LEAVING_MS, data.claims);
        else answer(data.claims);
        if (data.holds !== record.key) return;
        record = { key: randomKey(), from: record.from ?? record.key };
        settle(record.from);
      };
    }

    function begin() {
      const stored = load();
      const shown = keyIn(location);
      const isTyped =
        performance.getEntriesByType("navigation")[0]?.type === "navigate" && !document.referrer;
      const isPasted = isTyped && shown && shown !== stored?.key && !stored?.isReloading;
      // A window that a page has just opened is a copy, even if that page has left since.
      const isOpened = window.opener && !stored?.hasOpener && history.length <= 1;
      const source = shown ?? stored?.key ?? "";
      // The original's own fork may still be on its way.
      const from = source === stored?.key ? (stored.from ?? source) : source;
      // While in doubt the page has a new key, so that it cannot write to another tab's child.
      record = { key: randomKey(), from };
      const decide = (isCopy) => {
        if (!isCopy) record = stored;
        listen();
        settle(shown ?? "");
        return self.ready;
      };
      if (!stored?.key || isPasted || isOpened) decide(true);
      else if (!stored.page || document.wasDiscarded) decide(false);
      else waitFor(isHeld(stored.key).then(decide));
    }

    // `pagehide` can come after the next page has started, and Firefox keeps no page that has a
    // lock for its Back button. So let go early, and hold again if the page stays, as for a download.
    addEventListener("beforeunload", () => {
      mayBeLeaving = true;
      if (!channel) return;
      release();
      holdAgain = setTimeout(hold, LEAVING_MS);
    });
    addEventListener("pagehide", () => {
      if (!channel) return;
      channel.onmessage = null;
      channel.close();
      release();
      // The message came before this page was in the cache.
      if (isOutdated) dropCachedPages(record.key);
    });
    addEventListener("pageshow", ({ persisted }) => {
      if (!persisted || !channel) return;
      const shown = record.key;
      mayBeLeaving = isOutdated = false;
      record = load() ?? record;
      listen();
      settle(shown);
    });

    self.start = () => {
      if (!document.prerendering) return begin();
      // A prerendered page has a copy of the storage until it is shown.
      const shown = new Promise((go) => document.addEventListener("prerenderingchange", go));
      waitFor(shown.then(() => (begin(), self.ready)));
    };
    return self;
  }

  /** A frame belongs to the tab of the page around it. */
  function enclosingTab() {
    try {
      return window.parent === window ? null : window.parent[Symbol.for(SLOT)];
    } catch {
      return null;
    }
  }

  const enclosing = enclosingTab();
  const tab = (window[Symbol.for(SLOT)] = enclosing ?? ownTab());
  if (!enclosing) tab.start();

  /** Nothing may use the new key before the fork, or the child would be born without the copy. */
  const whenReady = (act) => (tab.gate ? tab.gate.then(() => whenReady(act)) : act());

  window.subsessionTab = Object.freeze({
    get key() {
      return tab.key;
    },
    get ready() {
      return tab.ready;
    },
    url: async (target) => whenReady(() => String(absoluteWithKey(target))),
  });

  // Links and forms
  //
  // They get the key as they are used, which covers those that are added or changed later.

  function addKeyTo(element, attribute) {
    const target = element.getAttribute(attribute) ?? "";
    const keyed = withKey(target || location.href);
    if (keyed !== (target || location.href)) element.setAttribute(attribute, keyed);
  }

  function holdBack(event, repeat) {
    event.preventDefault();
    event.stopImmediatePropagation();
    whenReady(repeat);
  }

  function onLinkUse(event) {
    const path = event.composedPath();
    // A form's events do not leave its shadow root.
    path.filter((node) => node instanceof ShadowRoot).forEach(watchForms);
    const link = path.find((node) => node instanceof Element && node.matches("a[href], area[href]"));
    const href = link?.getAttribute("href");
    if (!link || href.startsWith("#") || !ownUrl(href)) return;
    addKeyTo(link, "href");
    if (tab.gate && event.type === "click") {
      holdBack(event, () => path[0].dispatchEvent(new MouseEvent("click", event)));
    }
  }

  /** The element and the attribute that decide a submission's `action` or `method`. */
  const deciding = (form, submitter, name) =>
    submitter?.hasAttribute(`form${name}`) ? [submitter, `form${name}`] : [form, name];

  function setting(form, submitter, name) {
    const [element, attribute] = deciding(form, submitter, name);
    return element.getAttribute(attribute) ?? "";
  }

  const goesHome = (form, submitter) => ownUrl(setting(form, submitter, "action") || location.href);
  const isPost = (form, submitter) => setting(form, submitter, "method").toLowerCase() === "post";

  let submission = null;

  function prepare(form, submitter, event) {
    submission = { form, submitter, event };
    if (isPost(form, submitter)) addKeyTo(...deciding(form, submitter, "action"));
  }

  function onSubmit(event) {
    const { target: form, submitter } = event;
    if (tab.gate && goesHome(form, submitter)) {
      holdBack(event, () => HTMLFormElement.prototype.requestSubmit.call(form, submitter));
    } else {
      prepare(form, submitter, event);
    }
  }

  /** A GET replaces the query of its action by the fields, so there the key is a field. */
  function onFormData({ target, formData }) {
    const { form, submitter, event } = submission ?? {};
    // A handler's `new FormData(form)` fires this too, and may be sent anywhere. Firefox submits
    // while the event still has a phase, so only a current target shows that a handler is running.
    if (form !== target || event?.currentTarget || event?.defaultPrevented) return;
    submission = null;
    if (goesHome(form, submitter) && !isPost(form, submitter)) formData.set(PARAMETER, tab.key);
  }

  function watchForms(root) {
    root.addEventListener("submit", onSubmit, true);
    // Again on the way up, since the page's own handler may have changed the action.
    root.addEventListener("submit", onSubmit);
    root.addEventListener("formdata", onFormData, true);
  }

  watchForms(window);
  for (const type of ["pointerover", "pointerdown", "focusin", "contextmenu", "auxclick", "click"]) {
    addEventListener(type, onLinkUse, true);
  }

  // Requests from scripts

  function wrap(owner, name, wrapper) {
    const plain = owner[name];
    owner[name] = function (...args) {
      return wrapper((...changed) => plain.apply(this, changed), args, this);
    };
    return plain;
  }

  wrap(HTMLFormElement.prototype, "submit", (submit, _, form) => {
    if (!goesHome(form)) return submit();
    whenReady(() => (prepare(form), submit()));
  });

  /** A Request's URL is fixed. Its body is read first, as HTTP/1.1 takes no stream. */
  async function fetchAnew(request) {
    const init = { body: /^(GET|HEAD)$/.test(request.method) ? null : await request.blob() };
    const kept = "method headers mode credentials cache redirect referrer referrerPolicy integrity";
    for (const name of [...kept.split(" "), "keepalive", "signal"]) init[name] = request[name];
    return whenReady(() => plainFetch(withKey(request.url), init));
  }

  wrap(window, "fetch", async (_, [target, init]) => {
    if (!ownUrl(target instanceof Request ? target.url : target)) return plainFetch(target, init);
    if (target instanceof Request) return fetchAnew(new Request(target, init));
    return whenReady(() => plainFetch(withKey(target), init));
  });

  const xhr = XMLHttpRequest.prototype;
  const opened = new WeakMap();
  const plainOpen = wrap(xhr, "open", (open, [method, target, ...rest], request) => {
    open(method, withKey(target), ...rest);
    opened.set(request, { method, target, rest, key: tab.key, headers: [] });
  });
  const plainSetHeader = wrap(xhr, "setRequestHeader", (set, header, request) => {
    set(...header);
    opened.get(request)?.headers.push(header);
  });
  wrap(xhr, "abort", (abort, _, request) => (opened.delete(request), abort()));
  wrap(xhr, "send", (send, body, request) => {
    const call = opened.get(request);
    const isSynchronous = call?.rest.length > 0 && !call.rest[0];
    if (!call || isSynchronous || !ownUrl(call.target)) return send(...body);
    whenReady(() => {
      if (opened.get(request) !== call) return;
      if (call.key !== tab.key) {
        plainOpen.call(request, call.method, withKey(call.target), ...call.rest);
        for (const header of call.headers) plainSetHeader.apply(request, header);
      }
      send(...body);
    });
  });

  wrap(navigator, "sendBeacon", (send, [target, ...rest]) => {
    if (!tab.gate || !ownUrl(target)) return send(withKey(target), ...rest);
    whenReady(() => send(withKey(target), ...rest));
    return true;
  });
  wrap(window, "open", (open, [target, ...rest]) => open(target && withKey(target), ...rest));
  for (const name of ["pushState", "replaceState"]) {
    wrap(history, name, (go, [state, title, target]) => go(state, title, target && withKey(target)));
  }
})();
