// Send the user's keys and pointer gestures to the server as messages.
//
// A message is an action and its arguments, such as ["gain", 1]. The server answers it by calling
// the method `on_<action>` of ReviewPage. Bokeh supplies these variables:
//   inbox, outbox            models, whose `tags` carry messages to and from the server
//   spectrum, map, section   the plots that respond to the pointer
//   readouts                 a list for each plot of the page, which begins with that plot
//   goToField                the text field in which the user names a bin
//
// Only one message is under way at a time, and the rest wait in a queue. On a slow link, positions
// in the middle of a drag are dropped, but a click never is.

// Milliseconds between checks for a message that has had no answer.
const RETRY_INTERVAL_MS = 2000;
// A warning is shown once a message has been repeated this many times.
const RETRIES_BEFORE_WARNING = 3;
// Number of bins that an arrow key moves while Shift is held.
const LONG_STEP = 10;
// The values of `event.button` for the two mouse buttons.
const LEFT_BUTTON = 0;
const RIGHT_BUTTON = 2;

// `window.dsva.idle` is true when every message has been answered. Tests wait for it.
const state = { idle: true };
window.dsva = state;
const queue = [];
// The message that is under way, its serial number, and how often it has been repeated.
let currentMessage = null;
let serial = 0;
let attempt = 0;
// The serial number of the latest message that has been answered.
let lastAnsweredSerial = 0;

// Bokeh cannot resume a link that was cut in the middle of a message. Then only a reload helps.
const banner = document.body.appendChild(document.createElement("div"));
banner.textContent = "dsva review does not answer, and edits are not being saved. If it still runs, reload this page.";
banner.style = "position: fixed; top: 0; width: 100%; padding: 8px; background: #b00020; color: white";
banner.hidden = true;

// The answer to these actions changes every plot, and it arrives in many pieces. The plots are not
// drawn until the last piece has arrived, so that each is drawn once and all show the same bin.
const MOVE_ACTIONS = ["step", "worst", "go_to", "map", "section"];
let isHoldingPlots = false;
function holdPlots(isHeld) {
  isHoldingPlots = isHeld;
  for (const [plot] of readouts) plot.setv({ hold_render: isHeld }, { sync: false });
}

// Send the oldest message in the queue, or become idle if the queue is empty.
function sendNextMessage() {
  state.idle = queue.length === 0;
  if (!state.idle) {
    serial += 1;
    attempt = 0;
    currentMessage = queue.shift();
    if (MOVE_ACTIONS.includes(currentMessage[0])) holdPlots(true);
    inbox.tags = [serial, attempt, ...currentMessage];
  }
  banner.hidden = true;
}

// Add a message to the queue, and send it at once if no other message is under way.
function send(...message) {
  // A new position of the pointer replaces a position that is still waiting.
  if (message[0] === "point" && queue.at(-1)?.[0] === "point") queue.pop();
  queue.push(message);
  if (state.idle) sendNextMessage();
}

// A message is lost if an SSH tunnel drops. So repeat a message that has had no answer since the
// previous check. The server knows a repeat by its serial number, and does not act on it twice.
let serialAtLastCheck = 0;
setInterval(() => {
  if (serial !== lastAnsweredSerial && serialAtLastCheck === serial) {
    attempt += 1;
    inbox.tags = [serial, attempt, ...currentMessage];
    banner.hidden = attempt < RETRIES_BEFORE_WARNING;
  }
  serialAtLastCheck = serial;
}, RETRY_INTERVAL_MS);

// An answer names the bin that is now shown. Put it in the address, so that a reload returns there.
outbox.connect(outbox.properties.tags.change, () => {
  const [answeredSerial, , inline, crossline] = outbox.tags;
  if (answeredSerial !== serial || serial === lastAnsweredSerial) return;
  lastAnsweredSerial = serial;
  history.replaceState(null, "", `?at=${inline},${crossline}`);
  if (isHoldingPlots) {
    // Let the browser draw this bin before the next move holds the plots again.
    holdPlots(false);
    requestAnimationFrame(sendNextMessage);
  } else {
    sendNextMessage();
  }
});

// The message that each key sends.
const KEY_MESSAGES = {
  w: ["worst"],
  a: ["accept"],
  u: ["undo"],
  r: ["redo"],
  s: ["snap"],
  e: ["enlarge"],
  o: ["overlay"],
  0: ["reset_zoom"],
  m: ["multiples"],
  c: ["compare"],
  v: ["widen"],
  "+": ["gain", 1],
  "=": ["gain", 1],
  "-": ["gain", -1],
};
// The axis along which each arrow key moves (0 changes the inline, 1 the crossline), and its sign.
const ARROW_MOVES = { ArrowLeft: [1, -1], ArrowRight: [1, 1], ArrowDown: [0, -1], ArrowUp: [0, 1] };

// Return the message for a key press, or nothing if the key should be left to the browser.
function messageForKey(event) {
  if (event.ctrlKey || event.metaKey || event.altKey) {
    const key = event.key.toLowerCase();
    if (key === "y" || (key === "z" && event.shiftKey)) return ["redo"];
    return key === "z" ? ["undo"] : undefined;
  }
  if (ARROW_MOVES[event.key]) {
    const [axis, direction] = ARROW_MOVES[event.key];
    return ["step", axis, direction * (event.shiftKey ? LONG_STEP : 1)];
  }
  return KEY_MESSAGES[event.key];
}

// While the user types in the field "Go to", keys are text. Enter sends it, and Escape drops it.
const goToInput = Bokeh.index.find_one(goToField).shadow_el.querySelector("input");
goToInput.addEventListener("keydown", (event) => {
  event.stopPropagation();
  if (event.key !== "Enter" && event.key !== "Escape") return;
  if (event.key === "Enter" && goToInput.value.trim()) send("go_to", goToInput.value);
  goToInput.value = "";
  goToInput.blur();
});

document.addEventListener("keydown", (event) => {
  if (event.key === "g" && !event.ctrlKey && !event.metaKey && !event.altKey) {
    event.preventDefault();
    goToInput.focus();
    return;
  }
  const message = messageForKey(event);
  if (!message) return;
  event.preventDefault();
  // A key that is held down must not fill the queue faster than the server answers.
  if (!event.repeat || queue.length === 0) send(...message);
});

// Find where a pointer event lies on a plot. `position` is its [x, y] in the units of the axes,
// `pixelSize` is the width and height of a pixel in those units, and `isInside` says whether the
// pointer is within the axes.
function locatePointer(plot, event) {
  const view = Bokeh.index.find_one(plot);
  const { left, top } = view.canvas_view.el.getBoundingClientRect();
  const screenX = event.clientX - left;
  const screenY = event.clientY - top;
  const { x_scale, y_scale, bbox } = view.frame;
  const x = x_scale.invert(screenX);
  const y = y_scale.invert(screenY);
  const pixelWidth = Math.abs(x_scale.invert(screenX + 1) - x);
  const pixelHeight = Math.abs(y_scale.invert(screenY + 1) - y);
  return {
    position: [x, y],
    pixelSize: [pixelWidth, pixelHeight],
    isInside: bbox.contains(screenX, screenY),
  };
}

// Call `handler` for each event of one type on a plot, before Bokeh sees the event. The handler
// receives the event, the pointer's location on the plot, and the plot's HTML element.
function listen(plot, eventType, handler) {
  const element = Bokeh.index.find_one(plot).el;
  const listener = (event) => handler(event, locatePointer(plot, event), element);
  element.addEventListener(eventType, listener, { capture: true, passive: false });
}

// On the velocity spectrum, the left button adds or drags a pick, and the right button deletes one.
let isDragging = false;
listen(spectrum, "pointerdown", (event, { position, pixelSize, isInside }, element) => {
  if (!isInside) return;
  event.stopPropagation();
  if (event.button === RIGHT_BUTTON || event.ctrlKey) {
    send("delete", ...position, ...pixelSize);
  } else if (event.button === LEFT_BUTTON) {
    isDragging = true;
    element.setPointerCapture(event.pointerId);
    send("press", ...position, ...pixelSize);
  }
});
listen(spectrum, "pointermove", (_, { position, isInside }) => {
  if (isInside || isDragging) send("point", ...position);
});
for (const eventType of ["pointerup", "pointercancel"]) {
  listen(spectrum, eventType, () => {
    if (isDragging) send("release");
    isDragging = false;
  });
}
listen(spectrum, "pointerleave", (event, _, element) => {
  if (event.target === element) send("leave");
});
listen(spectrum, "contextmenu", (event) => event.preventDefault());
listen(spectrum, "wheel", (event, { position }) => {
  event.preventDefault();
  const time = position[1];
  if (queue.length === 0) send("zoom", time, Math.sign(event.deltaY));
});

// A click on the map or on the section moves to the bin under the pointer.
listen(map, "pointerdown", (_, { position, isInside }) => {
  if (isInside) send("map", ...position);
});
listen(section, "pointerdown", (_, { position, isInside }) => {
  if (isInside) send("section", ...position);
});

// The wheel zooms the map and the section about the pointer.
for (const [plot, action] of [[map, "zoom_map"], [section, "zoom_section"]]) {
  listen(plot, "wheel", (event, { position }) => {
    event.preventDefault();
    if (queue.length === 0) send(action, ...position, Math.sign(event.deltaY));
  });
}
