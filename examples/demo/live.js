// Shows whether each site's session is alive, and the key that this tab was given.

for (const status of document.querySelectorAll("[data-live]")) {
  const socket = new WebSocket(await subsessionTab.url(status.dataset.live));
  socket.onopen = () => {
    status.className = "live";
    status.textContent = "Live: a WebSocket waits for this session's end";
  };
  socket.onclose = ({ code, reason }) => {
    const link = Object.assign(document.createElement("a"), { href: "", textContent: "Reload" });
    const what = code === 1008 ? `Session ended: ${reason}` : "Connection lost";
    status.className = "ended";
    status.replaceChildren(`${what} (socket closed with ${code})`, link);
  };
}

for (const key of document.querySelectorAll("[data-tab-key]")) {
  key.textContent = `wizard:tab=${subsessionTab.key}`;
}
