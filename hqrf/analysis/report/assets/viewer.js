// The slices of one case. Outlines are drawn from the class indices, at the screen's resolution.

const viewer = (() => {
  // By the axis that a plane cuts: the axes that run across and down it, and its four letters.
  const PLANES = [
    { name: "sagittal", across: 1, down: 2, letters: "APSI", from: "the patient's left" },
    { name: "coronal", across: 0, down: 2, letters: "RLSI", from: "behind" },
    { name: "axial", across: 0, down: 1, letters: "RLAP", from: "below" },
  ];
  const WHEEL_STEP = 40;
  let shown = null; // the pictures of the open case, once they are decoded
  let wanted = null;
  let place = 0;
  let channelName = null; // chosen by the reviewer, and kept from case to case
  let brightness = 1;
  let selected = 0; // a class index, or 0 for all
  let wheeled = 0;

  async function inflate(text) {
    if (!text) return null;
    const packed = new Blob([Uint8Array.from(atob(text), letter => letter.charCodeAt(0))]);
    const stream = packed.stream().pipeThrough(new DecompressionStream("deflate"));
    return new Uint8Array(await new Response(stream).arrayBuffer());
  }

  function image(text) {
    return new Promise((onload, onerror) => {
      const node = element("img", { onload: () => onload(node), onerror });
      node.src = `data:image/webp;base64,${text}`;
    });
  }

  async function decode(one) {
    const id = `pictures-${one.rank}`;
    while (document.readyState === "loading" && !byId(id)?.nextSibling) {
      await new Promise(resolve => setTimeout(resolve, 30)); // the file is still being read
    }
    const pictures = JSON.parse(byId(id).textContent);
    const decoded = async stack => ({
      ...stack,
      sprites: await Promise.all(stack.sprites.map(image)),
      mask: await inflate(stack.mask),
      reference: await inflate(stack.reference),
      canvas: element("canvas", { role: "img", "aria-label": `${PLANES[stack.axis].name} slice` }),
    });
    return { ...pictures, stacks: await Promise.all(pictures.stacks.map(decoded)) };
  }

  function showInstead(message) {
    byId("no-pictures").textContent = message;
    byId("no-pictures").hidden = !message;
    byId("viewer").hidden = Boolean(message);
  }

  async function open(one) {
    [wanted, shown] = [one, null];
    byId("planes").replaceChildren(); // never one case's slices under another's name
    if (!one.hasPictures) {
      showInstead(`This page has no slices of ${one.name}. Add them with --case.`);
      return;
    }
    showInstead("");
    const pictures = await decode(one).catch(() => null);
    if (wanted !== one) return;
    if (!pictures) {
      showInstead("The slices cannot be shown: the file is cut short, or the browser too old.");
      return;
    }
    [shown, place] = [pictures, pictures.start];
    const [main] = shown.stacks;
    const [held, all] = [main.indices.length, extent(main.axis)];
    byId("planes").replaceChildren(...shown.stacks.map(frame));
    byId("channels").replaceChildren(
      ...shown.channels.map((name, at) => element("button", { onclick: () => pick(at) }, name)),
    );
    byId("slice").max = held - 1;
    byId("reference").parentNode.hidden = !main.reference;
    byId("skipped").textContent =
      held < all ? `Slices are skipped: this page holds ${held} of the scan's ${all}.` : "";
    draw();
  }

  const extent = axis => shown.box[axis][1] - shown.box[axis][0];

  function channel() {
    return shown.channels.includes(channelName) ? shown.channels.indexOf(channelName) : shown.first;
  }

  function frame(stack) {
    const letters = ["left", "right", "top", "bottom"].map((side, at) =>
      element("b", { class: side }, PLANES[stack.axis].letters[at]),
    );
    stack.canvas.addEventListener("click", event => click(stack, event));
    return element("div", { class: "plane" }, stack.canvas, ...letters);
  }

  function sliceOf(stack, volume, at) {
    const size = stack.width * stack.height;
    return volume.subarray(at * size, (at + 1) * size);
  }

  /** Where a slice of the main stack lies in another plane, from its left or top. */
  function shareOf(index) {
    const { axis } = shown.stacks[0];
    return 1 - (index + 0.5) / extent(axis);
  }

  /** Select the structure under the pointer or, in a small plane, go to the slice there. */
  function click(stack, event) {
    const { canvas } = stack;
    const scale = Math.min(canvas.clientWidth / canvas.width, canvas.clientHeight / canvas.height);
    const x = 0.5 + (event.offsetX - canvas.clientWidth / 2) / (scale * canvas.width);
    const y = 0.5 + (event.offsetY - canvas.clientHeight / 2) / (scale * canvas.height);
    const [main] = shown.stacks;
    if (Math.min(x, y) < 0 || Math.max(x, y) >= 1) return;
    if (stack === main) {
      const pixel = Math.floor(y * stack.height) * stack.width + Math.floor(x * stack.width);
      const index = sliceOf(stack, stack.mask, place)[pixel];
      review.select(index <= classes.length ? index : 0);
    } else {
      const share = PLANES[stack.axis].down === main.axis ? y : x;
      const gaps = main.indices.map(index => Math.abs(shareOf(index) - share));
      go(gaps.indexOf(Math.min(...gaps)));
    }
  }

  /** By class index, the paths of its pixels' outer edges and of its area. */
  function trace({ width, height, canvas }, labels) {
    const paths = new Map();
    const [dx, dy] = [canvas.width / width, canvas.height / height];
    for (let y = 0; y < height; y++) {
      for (let x = 0, start = 0; x < width; x++) {
        const at = y * width + x;
        const index = labels[at];
        if (!index || index > classes.length) continue;
        if (!paths.has(index)) paths.set(index, { edges: [], area: new Path2D() });
        const { edges, area } = paths.get(index);
        const [left, top, right, bottom] = [x * dx, y * dy, (x + 1) * dx, (y + 1) * dy];
        if (labels[at - width] !== index) edges.push([left, top, right, top]);
        if (labels[at + width] !== index) edges.push([left, bottom, right, bottom]);
        if (x === 0 || labels[at - 1] !== index) {
          edges.push([left, top, left, bottom]);
          start = left;
        }
        if (x === width - 1 || labels[at + 1] !== index) {
          edges.push([right, top, right, bottom]);
          area.rect(start, top, right - start, dy);
        }
      }
    }
    return paths;
  }

  function outline(pen, stack, labels, isReference) {
    const unit = devicePixelRatio;
    for (const [index, { edges, area }] of trace(stack, labels)) {
      const { colour } = classes[index - 1];
      const opacity = selected && selected !== index ? 0.4 : 1;
      pen.fillStyle = pen.strokeStyle = rgb(isReference ? colour.map(v => (v + 510) / 3) : colour);
      if (!isReference && byId("fill").checked) {
        pen.globalAlpha = 0.35 * opacity;
        pen.fill(area);
      }
      pen.globalAlpha = opacity;
      pen.lineWidth = unit * (selected === index && !isReference ? 2.2 : 1.3);
      pen.beginPath();
      for (const [x0, y0, x1, y1] of edges) {
        if (isReference) dots(pen, x0, y0, x1, y1, unit);
        else {
          pen.moveTo(x0, y0);
          pen.lineTo(x1, y1);
        }
      }
      if (isReference) pen.fill();
      else pen.stroke();
    }
    pen.globalAlpha = 1;
  }

  /** Dots on one lattice for the whole picture: a dash pattern would start anew on each edge. */
  function dots(pen, x0, y0, x1, y1, unit) {
    const [gap, size] = [5 * unit, 1.8 * unit];
    for (let x = Math.ceil(x0 / gap) * gap; x < x1; x += gap) {
      pen.rect(x - size / 2, y0 - size / 2, size, size);
    }
    for (let y = Math.ceil(y0 / gap) * gap; y < y1; y += gap) {
      pen.rect(x0 - size / 2, y - size / 2, size, size);
    }
  }

  function paint(stack, at) {
    const { canvas, width, height, columns } = stack;
    const { across, down } = PLANES[stack.axis];
    const [wide, high] = [across, down].map(axis => extent(axis) * shown.spacingMm[axis]);
    const scale = Math.min(canvas.clientWidth / wide, canvas.clientHeight / high);
    const [w, h] = [wide, high].map(mm => Math.max(1, Math.round(mm * scale * devicePixelRatio)));
    [canvas.width, canvas.height] = [w, h];
    const pen = canvas.getContext("2d");
    const tile = element("canvas", { width, height }); // or its neighbours would bleed into it
    const corner = [-(at % columns) * width, -Math.floor(at / columns) * height];
    tile.getContext("2d").drawImage(stack.sprites[channel()], ...corner);
    for (let left = brightness; left > 0; left--) {
      // Adding the picture to itself brightens it in browsers that have no canvas filters, too.
      pen.globalAlpha = Math.min(left, 1);
      pen.globalCompositeOperation = "lighter";
      pen.drawImage(tile, 0, 0, w, h);
    }
    pen.globalAlpha = 1;
    pen.globalCompositeOperation = "source-over";
    if (byId("outlines").checked) outline(pen, stack, sliceOf(stack, stack.mask, at), false);
    if (stack.reference && byId("reference").checked) {
      outline(pen, stack, sliceOf(stack, stack.reference, at), true);
    }
    const [main] = shown.stacks;
    if (stack !== main) {
      const share = shareOf(main.indices[place]);
      pen.fillStyle = "#fffa";
      if (down === main.axis) pen.fillRect(0, share * h, w, devicePixelRatio);
      else pen.fillRect(share * w, 0, devicePixelRatio, h);
    }
  }

  function draw() {
    if (!shown) return;
    shown.stacks.forEach((stack, at) => paint(stack, at ? 0 : place));
    const { axis, indices } = shown.stacks[0];
    const { name, from } = PLANES[axis];
    byId("slice").value = place;
    byId("slice-name").textContent =
      `${name} slice ${indices[place] + 1} of ${extent(axis)}, from ${from}`;
    [...byId("channels").children].forEach((button, at) =>
      button.setAttribute("aria-pressed", at === channel()),
    );
  }

  function go(to) {
    if (!shown) return;
    place = clamp(to, 0, shown.stacks[0].indices.length - 1);
    draw();
  }

  function pick(at) {
    channelName = shown.channels.at(at % shown.channels.length);
    draw();
  }

  /** Stay on this slice if the structure is in it; or else go to its largest. */
  function select(index) {
    selected = index;
    if (!shown || !index) return draw();
    const [main] = shown.stacks;
    const areas = volume =>
      main.indices.map((_, at) => sliceOf(main, volume, at).filter(v => v === index).length);
    const found = [main.mask, main.reference].filter(Boolean).map(areas).find(a => a.some(Boolean));
    go(!found || found[place] ? place : found.indexOf(Math.max(...found)));
  }

  byId("slice").addEventListener("input", event => go(event.target.valueAsNumber));
  for (const id of ["outlines", "fill", "reference"]) byId(id).addEventListener("change", draw);
  addEventListener("resize", draw);
  byId("planes").addEventListener(
    "wheel",
    event => {
      if (event.ctrlKey) return; // the browser's zoom
      event.preventDefault();
      wheeled += event.deltaMode ? WHEEL_STEP * event.deltaY : event.deltaY;
      if (Math.abs(wheeled) < WHEEL_STEP) return;
      go(place - Math.sign(wheeled));
      wheeled = 0;
    },
    { passive: false },
  );

  return {
    open,
    select,
    step: by => go(place + by),
    nextChannel: by => shown && pick(channel() + by),

    brighten(by) {
      brightness = clamp(brightness + by / 4, 0.5, 4);
      draw();
    },

    /** Hide the mask and the labels together, to see the scan alone. */
    toggleOutlines() {
      byId("outlines").checked = byId("reference").checked = !byId("outlines").checked;
      draw();
    },
  };
})();
