// Reading values off a plot, and dragging across it, by pointer or by keyboard.

const LEAST_DRAG_PIXELS = 8;
const KEY_STEPS = 40; // across a plot
const ARROW_KEYS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };

// One line marks the same time on every plot against time.
function markTime(timeS) {
  for (const line of document.querySelectorAll(".cursor")) line.moveTo(timeS);
}

function followPointer({ whole, inside, marks, tip }, content, box, sx, sy) {
  const { time, pick } = content;
  const brush = svg("rect", { class: "brush", height: "100%", width: 0 });
  const dot = svg("circle", { class: "disc ring ink", r: 5, visibility: "hidden" });
  let [from, at] = [null, [box.width / 2, box.height / 2]];
  inside.append(brush, dot);
  inside.classList.toggle("active", Boolean(time || pick));
  if (content.x.kind === "time") {
    const line = svg("path", { class: "line thin ink cursor" });
    line.moveTo = (timeS) => line.setAttribute("d", timeS == null ? "" : `M${sx(timeS)},0V9999`);
    inside.append(line);
  }

  function pixels(event) {
    const { left, top } = whole.getBoundingClientRect();
    return [clamp(event.clientX - left - box.left, 0, box.width), event.clientY - top - box.top];
  }

  function read([px, py]) {
    const text = content.tip?.(sx.invert(px), sy.invert(py));
    fill(tip, text).hidden = !text;
    tip.classList.toggle("on-left", px > box.width / 2);
    if (content.x.kind === "time") markTime(sx.invert(px));
  }

  function leave() {
    tip.hidden = true;
    dot.setAttribute("visibility", "hidden");
    markTime(null);
  }

  function release() {
    from = null;
    brush.setAttribute("width", 0);
    marks.removeAttribute("transform");
  }

  inside.addEventListener("pointermove", (event) => {
    const [px] = pixels(event);
    read(pixels(event));
    if (from === null) return;
    if (time.isPanning) marks.setAttribute("transform", `translate(${px - from})`);
    else furnish(brush, { x: Math.min(from, px), width: Math.abs(px - from) }, []);
  });
  inside.addEventListener("pointercancel", release);
  inside.addEventListener("pointerdown", (event) => {
    read(pixels(event));
    if (!time) return;
    [from] = pixels(event);
    inside.setPointerCapture(event.pointerId);
  });
  inside.addEventListener("pointerup", (event) => {
    const [px, start] = [pixels(event)[0], from];
    release();
    if (start !== null && Math.abs(px - start) > LEAST_DRAG_PIXELS)
      time.drag(sx.invert(start), sx.invert(px));
  });
  inside.addEventListener("pointerleave", (event) => event.pointerType === "mouse" && leave());
  inside.addEventListener("click", (event) => pick?.(sx.invert(pixels(event)[0])));
  // A pinch on a touchpad comes as this too.
  const zoom = (event) => {
    if (!event.ctrlKey) return;
    event.preventDefault();
    time.zoom(Math.exp(clamp(event.deltaY, -50, 50) / 100), sx.invert(pixels(event)[0]), true);
  };
  if (time) inside.addEventListener("wheel", zoom, { passive: false });

  whole.addEventListener("blur", leave);
  whole.addEventListener("keydown", (event) => {
    if (event.key === "Enter") pick?.(sx.invert(at[0]));
    if (!(event.key in ARROW_KEYS)) return;
    event.preventDefault();
    const sizes = [box.width, box.height];
    at = ARROW_KEYS[event.key].map((way, n) =>
      clamp(at[n] + way * Math.max(sizes[n] / KEY_STEPS, 4), 0, sizes[n]),
    );
    furnish(dot, { cx: at[0], cy: at[1], visibility: "visible" }, []);
    read(at);
  });
}
