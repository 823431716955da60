// Keys and the pointer, as messages to the server. One is under way at a time, so that a slow
// link drops positions of a drag, and never a click. `window.dsva.idle` is true when none waits.
const queue = [];
const state = (window.dsva = { idle: true });
let [serial, attempt, sent] = [0, 0, null];

function next() {
  state.idle = !queue.length;
  if (queue.length) inbox.tags = [++serial, (attempt = 0), ...(sent = queue.shift())];
  banner.hidden = true;
}

// A message is lost if the tunnel drops, so one that has had no answer is sent again. Bokeh cannot
// resume a link that was cut in the middle of a message, and then only a reload helps.
const banner = document.body.appendChild(document.createElement("div"));
banner.textContent = "dsva review does not answer, and edits are not being saved. If it still runs, reload this page.";
banner.style = "position: fixed; top: 0; width: 100%; padding: 8px; background: #b00020; color: white";
banner.hidden = true;
let waiting = 0;
setInterval(() => {
  if (!state.idle && waiting === serial) {
    inbox.tags = [serial, ++attempt, ...sent];
    banner.hidden = attempt < 3;
  }
  waiting = serial;
}, 2000);

function send(...message) {
  if (message[0] === "point" && queue.at(-1)?.[0] === "point") queue.pop();
  queue.push(message);
  if (state.idle) next();
}

outbox.connect(outbox.properties.tags.change, () => {
  const [answered, , inline, crossline] = outbox.tags;
  if (answered !== serial || state.idle) return;
  history.replaceState(null, "", `?at=${inline},${crossline}`);
  next();
});

const keys = {
  w: ["worst"], a: ["accept"], u: ["undo"], m: ["multiples"], c: ["compare"], v: ["widen"],
  "+": ["gain", 1], "=": ["gain", 1], "-": ["gain", -1],
};
const arrows = { ArrowLeft: [1, -1], ArrowRight: [1, 1], ArrowDown: [0, -1], ArrowUp: [0, 1] };

document.addEventListener("keydown", (event) => {
  const arrow = arrows[event.key];
  let message = arrow ? ["step", arrow[0], arrow[1] * (event.shiftKey ? 10 : 1)] : keys[event.key];
  if (event.ctrlKey || event.metaKey || event.altKey) message = event.key === "z" && ["undo"];
  if (!message) return;
  event.preventDefault();
  if (!event.repeat || !queue.length) send(...message);
});

// The data under the pointer, the data in a pixel, and whether it is within the axes.
function under(plot, event) {
  const view = Bokeh.index.find_one(plot);
  const { left, top } = view.canvas_view.el.getBoundingClientRect();
  const [x, y] = [event.clientX - left, event.clientY - top];
  const { x_scale, y_scale, bbox } = view.frame;
  const at = [x_scale.invert(x), y_scale.invert(y)];
  const pixel = [x_scale.invert(x + 1) - at[0], y_scale.invert(y + 1) - at[1]].map(Math.abs);
  return { at, pixel, inside: bbox.contains(x, y) };
}

function listen(plot, type, handler) {
  const element = Bokeh.index.find_one(plot).el;
  const options = { capture: true, passive: false };
  element.addEventListener(type, (event) => handler(event, under(plot, event), element), options);
}

let dragging = false;
listen(spectrum, "pointerdown", (event, { at, pixel, inside }, element) => {
  if (!inside) return;
  event.stopPropagation();
  if (event.button === 2 || event.ctrlKey) return send("delete", ...at, ...pixel);
  if (event.button) return;
  dragging = true;
  element.setPointerCapture(event.pointerId);
  send("press", ...at, ...pixel);
});
listen(spectrum, "pointermove", (_, { at, inside }) => (inside || dragging) && send("point", ...at));
for (const type of ["pointerup", "pointercancel"]) {
  listen(spectrum, type, () => {
    if (dragging) send("release");
    dragging = false;
  });
}
listen(spectrum, "pointerleave", (event, _, element) => event.target === element && send("leave"));
listen(spectrum, "contextmenu", (event) => event.preventDefault());
listen(spectrum, "wheel", (event, { at }) => {
  event.preventDefault();
  if (!queue.length) send("zoom", at[1], Math.sign(event.deltaY));
});
listen(map, "pointerdown", (_, { at, inside }) => inside && send("map", ...at));
listen(section, "pointerdown", (_, { at, inside }) => inside && send("section", ...at));
