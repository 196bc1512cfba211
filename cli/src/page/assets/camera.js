// Pan and zoom. The graph is kept fitted to the window until the user moves it.

import { byId } from "./dom.js";

const stage = byId("stage");
const world = byId("world");
const MARGIN = { x: 24, top: 20, bottom: 56 };

let view = { x: 0, y: 0, scale: 1 };
let content = { width: 1, height: 1 };
let moved = false;

/** @param {{width: number, height: number}} size */
export function scaleToFit({ width, height }) {
  const room = { width: stage.clientWidth - 2 * MARGIN.x, height: stage.clientHeight - MARGIN.top - MARGIN.bottom };
  return Math.max(0.05, Math.min(room.width / width, room.height / height, 1.2));
}

/** @param {{width: number, height: number}} size Of the drawing. */
export function frame(size) {
  content = size;
  if (!moved) fit();
}

export function fit() {
  const scale = scaleToFit(content);
  const y = (stage.clientHeight + MARGIN.top - MARGIN.bottom - content.height * scale) / 2;
  look({ x: (stage.clientWidth - content.width * scale) / 2, y, scale });
  moved = false;
}

/** @param {Element} element Is brought into sight, if it is not. */
export function reveal(element) {
  const [box, frame] = [element.getBoundingClientRect(), stage.getBoundingClientRect()];
  if (
    !moved ||
    (box.left > frame.left && box.right < frame.right && box.top > frame.top && box.bottom < frame.bottom)
  ) {
    return;
  }
  pan((frame.left + frame.right - box.left - box.right) / 2, (frame.top + frame.bottom - box.top - box.bottom) / 2);
}

/** @param {typeof view} next */
function look(next) {
  view = next;
  moved = true;
  world.style.transform = `translate(${view.x}px, ${view.y}px) scale(${view.scale})`;
}

/** @type {(dx: number, dy: number) => void} */
const pan = (dx, dy) => look({ ...view, x: view.x + dx, y: view.y + dy });

/** @param {number} factor About the point `x`, `y` of the stage. */
function zoom(factor, x = stage.clientWidth / 2, y = stage.clientHeight / 2) {
  const scale = Math.max(0.05, Math.min(view.scale * factor, 3));
  look({ x: x - ((x - view.x) * scale) / view.scale, y: y - ((y - view.y) * scale) / view.scale, scale });
}

/** @param {() => void} onBackgroundClick */
export function listen(onBackgroundClick) {
  byId("fit").onclick = fit;
  byId("zoom-in").onclick = () => zoom(1.3);
  byId("zoom-out").onclick = () => zoom(1 / 1.3);
  stage.addEventListener(
    "wheel",
    (event) => {
      event.preventDefault();
      const { left, top } = stage.getBoundingClientRect();
      // A pinch on a touchpad arrives as a wheel with Ctrl and small steps.
      const step = event.deltaY * (event.deltaMode ? 0.05 : event.ctrlKey ? 0.01 : 0.002);
      zoom(Math.exp(-step), event.clientX - left, event.clientY - top);
    },
    { passive: false },
  );
  /** @type {{x: number, y: number, travelled: number} | undefined} */
  let drag;
  stage.onpointerdown = (event) => {
    if (event.button !== 0 || (event.target instanceof Element && event.target.closest("a, button"))) return;
    drag = { x: event.clientX, y: event.clientY, travelled: 0 };
    stage.setPointerCapture(event.pointerId);
  };
  stage.onpointermove = (event) => {
    if (!drag) return;
    const [dx, dy] = [event.clientX - drag.x, event.clientY - drag.y];
    drag = { x: event.clientX, y: event.clientY, travelled: drag.travelled + Math.hypot(dx, dy) };
    if (drag.travelled > 3) pan(dx, dy);
  };
  stage.onpointerup = () => {
    if (drag && drag.travelled <= 3) onBackgroundClick();
    drag = undefined;
  };
  stage.onpointercancel = () => (drag = undefined);
  world.addEventListener("focusin", (event) => event.target instanceof Element && reveal(event.target));
}
