// Moves a view by mouse, touch and keyboard.

const CLICK_PX = 5; // A press that strays no farther is a click.
const KEY_PX = 60;
const ARROWS = { ArrowLeft: [KEY_PX, 0], ArrowRight: [-KEY_PX, 0], ArrowUp: [0, KEY_PX], ArrowDown: [0, -KEY_PX] };
const ZOOMS = { "+": 2, "=": 2, "-": 0.5 };

const between = (from, to) => [to[0] - from[0], to[1] - from[1]];
const middle = (pixels) => [0, 1].map((axis) => pixels.reduce((sum, pixel) => sum + pixel[axis], 0) / pixels.length);
const apart = ([one, other]) => (other ? Math.hypot(...between(one, other)) || 1 : 1);

/** Calls `moved()` after each change to `view`, and `clicked(pixel)` and `hovered(pixel)`. */
export function watchGestures(canvas, view, { moved, clicked, hovered }) {
  const pressed = new Map();
  let isClick = false;
  const pixelOf = ({ offsetX, offsetY }) => [offsetX, offsetY];
  const on = (name, handle) => canvas.addEventListener(name, (event) => view.scale && handle(event), { passive: false });

  on("pointerdown", (event) => {
    if (event.button !== 0) return;
    canvas.setPointerCapture(event.pointerId);
    pressed.set(event.pointerId, pixelOf(event));
    isClick = pressed.size === 1;
  });
  on("pointermove", (event) => {
    if (!pressed.has(event.pointerId)) return hovered(pixelOf(event));
    const before = [...pressed.values()];
    const [across, down] = between(before[0], pixelOf(event));
    if (isClick && Math.hypot(across, down) <= CLICK_PX) return undefined;
    // One finger that sets off up or down is scrolling the page.
    if (isClick && event.pointerType === "touch" && Math.abs(down) > Math.abs(across)) return pressed.clear();
    isClick = false;
    const after = [...pressed.set(event.pointerId, pixelOf(event)).values()];
    view.pan(between(middle(before), middle(after)));
    view.zoom(apart(after) / apart(before), middle(after));
    return moved();
  });
  on("pointerup", (event) => pressed.delete(event.pointerId) && isClick && clicked(pixelOf(event)));
  on("pointercancel", (event) => pressed.delete(event.pointerId));
  on("touchmove", (event) => event.touches.length > 1 && event.cancelable && event.preventDefault());
  on("wheel", (event) => {
    event.preventDefault();
    const pixels = event.deltaY * (event.deltaMode ? 30 : 1);
    view.zoom(2 ** Math.max(-1, Math.min(1, -pixels / (event.ctrlKey ? 80 : 240))), pixelOf(event));
    moved();
  });
  on("dblclick", (event) => {
    view.zoom(2, pixelOf(event));
    moved();
  });
  on("keydown", (event) => {
    if (event.ctrlKey || event.metaKey || event.altKey || !(event.key in ARROWS || event.key in ZOOMS)) return;
    event.preventDefault();
    view.pan(ARROWS[event.key] ?? [0, 0]);
    view.zoom(ZOOMS[event.key] ?? 1);
    moved();
  });
}
