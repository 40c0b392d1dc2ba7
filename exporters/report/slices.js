// Three planes through each volume. Axes 0, 1 and 2 are x, y and z.

const PLANES = [
  { normal: 2, across: 0, down: 1, sides: "RLAP" },
  { normal: 1, across: 0, down: 2, sides: "RLSI" },
  { normal: 0, across: 1, down: 2, sides: "APSI" },
];
const PLANE_WIDTH = 330;
const CLEAR_BELOW = 0.04;
const grid = data.grid;
const cursor = [...data.start];

const position = (axis, index) => grid.first[axis] + index * grid.step[axis];

async function unpack(text) {
  const bytes = Uint8Array.from(atob(text), (c) => c.charCodeAt(0));
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
  return new Uint8Array(await new Response(stream).arrayBuffer());
}

// A function of the two in-plane positions: bilinear within the nearest slice.
function sampler(values, { size, first, step }, plane) {
  const strides = [1, size[0], size[0] * size[1]];
  const place = (axis, mm) => Math.min(size[axis] - 1, Math.max(0, (mm - first[axis]) / step[axis]));
  const base = strides[plane.normal] * Math.round(place(plane.normal, position(plane.normal, cursor[plane.normal])));
  const [right, below] = [strides[plane.across], strides[plane.down]];
  return (u, v) => {
    const a = place(plane.across, u), b = place(plane.down, v);
    const s = a % 1, t = b % 1, at = base + Math.floor(a) * right + Math.floor(b) * below;
    const next = s ? right : 0, under = t ? below : 0;
    return (1 - t) * ((1 - s) * values[at] + s * values[at + next])
      + t * ((1 - s) * values[at + under] + s * values[at + under + next]);
  };
}

function drawImage(plot, plane, panel, values, ct) {
  const image = new ImageData(plot.width * SHARPNESS, plot.height * SHARPNESS);
  const level = sampler(values, grid, plane);
  const grey = ct ? sampler(ct, data.ct, plane) : () => 40;
  const zero = panel.range[0] < 0 ? 127.5 : 0;
  for (let row = 0, at = 0; row < image.height; row++) {
    for (let column = 0; column < image.width; column++, at += 4) {
      const [u, v] = plot.at((column + 0.5) / image.width, (row + 0.5) / image.height);
      const value = level(u, v), behind = grey(u, v), colour = panel.colours[Math.round(value)];
      const cover = Math.abs(value - zero) < CLEAR_BELOW * (255 - zero) ? 0 : 0.75;
      for (let channel = 0; channel < 3; channel++) {
        image.data[at + channel] = behind + cover * (colour[channel] - behind);
      }
      image.data[at + 3] = 255;
    }
  }
  plot.pen.putImageData(image, PAD.left * SHARPNESS, PAD.top * SHARPNESS);
}

function drawContours(plot, plane, masks) {
  const { size } = grid, strides = [1, size[0], size[0] * size[1]], { across, down } = plane;
  const base = cursor[plane.normal] * strides[plane.normal];
  const bits = (a, b) => masks[base + a * strides[across] + b * strides[down]];
  const corner = (a, b) => [plot.x(position(across, a - 0.5)), plot.y(position(down, b - 0.5))];
  for (let number = data.contours.length - 1; number >= 0; number--) {
    const path = new Path2D();
    const edge = (differs, from, to) => {
      if ((differs >> number) & 1) {
        path.moveTo(...corner(...from));
        path.lineTo(...corner(...to));
      }
    };
    for (let b = 0; b < size[down]; b++) {
      for (let a = 0; a < size[across]; a++) {
        if (a) edge(bits(a, b) ^ bits(a - 1, b), [a, b], [a, b + 1]);
        if (b) edge(bits(a, b) ^ bits(a, b - 1), [a, b], [a + 1, b]);
      }
    }
    for (const [strokeStyle, lineWidth] of [["#fff9", 2.2], [data.contours[number], 1.3]]) {
      Object.assign(plot.pen, { strokeStyle, lineWidth, lineCap: "square" }).stroke(path);
    }
  }
}

function drawSides(plot, plane) {
  const [left, top, right, bottom] = [PAD.left, PAD.top, PAD.left + plot.width, PAD.top + plot.height];
  const [middle, centre] = [(top + bottom) / 2, (left + right) / 2];
  [[left + 7, middle], [right - 7, middle], [centre, top + 8], [centre, bottom - 7]].forEach(([x, y], side) => {
    plot.pen.fillStyle = "#0009";
    plot.pen.fillRect(x - 6, y - 7, 12, 13);
    plot.text(plane.sides[side], x, y, "center", "#fff");
  });
}

function makePlot(parent, plane) {
  const axis = (number) => {
    const ends = [position(number, -0.5), position(number, grid.size[number] - 0.5)];
    if (number === 2) ends.reverse(); // the head is up
    return { label: "xyz"[number], from: ends[0], to: ends[1] };
  };
  const canvas = element("canvas", parent);
  canvas.dataset.width = PLANE_WIDTH;
  const widest = Math.max(...grid.size.map((count, number) => count * grid.step[number]));
  return new Plot(canvas, axis(plane.across), axis(plane.down), (PLANE_WIDTH - PAD.left - PAD.right) / widest);
}

async function startViewer() {
  const [ct, masks] = await Promise.all([data.ct && unpack(data.ct.data), unpack(data.masks)]);
  const sliders = document.querySelectorAll("#slices input");
  const painters = PLANES.map(() => []);
  const show = (number) => {
    const { normal } = PLANES[number];
    sliders[number].value = cursor[normal];
    sliders[number].previousElementSibling.textContent = `${"xyz"[normal]} = ${position(normal, cursor[normal]).toFixed(1)} mm`;
    painters[number].forEach((paint) => paint());
  };
  const jump = (plot, plane, event) => {
    const zoom = plot.canvas.width / SHARPNESS / plot.canvas.clientWidth;
    const mm = plot.at((event.offsetX * zoom - PAD.left) / plot.width, (event.offsetY * zoom - PAD.top) / plot.height);
    [plane.across, plane.down].forEach((axis, k) => {
      cursor[axis] = Math.min(grid.size[axis] - 1, Math.max(0, Math.round((mm[k] - grid.first[axis]) / grid.step[axis])));
    });
    PLANES.forEach((other, number) => other === plane || show(number));
  };

  for (const panel of data.panels) {
    const layers = await Promise.all(panel.layers.map((layer) => unpack(layer.data)));
    const box = element("div", document.getElementById("panels"), { className: "panel" });
    const header = element("header", box);
    element("h3", header, { textContent: panel.title });
    const choice = element("select", header, { hidden: layers.length === 1, ariaLabel: panel.title });
    panel.layers.forEach((layer) => element("option", choice, { textContent: layer.name }));
    colourScale(element("div", header, { className: "scale" }), panel.colours, ...panel.range, panel.unit);
    const row = element("div", box, { className: "planes" });
    PLANES.forEach((plane, number) => {
      const plot = makePlot(row, plane);
      const paint = () => {
        plot.drawAxes(`${"xyz"[plane.normal]} = ${position(plane.normal, cursor[plane.normal]).toFixed(1)} mm`);
        drawImage(plot, plane, panel, layers[choice.selectedIndex], ct);
        drawContours(plot, plane, masks);
        drawSides(plot, plane);
      };
      painters[number].push(paint);
      choice.addEventListener("change", paint);
      plot.canvas.addEventListener("click", (event) => jump(plot, plane, event));
    });
  }
  PLANES.forEach(({ normal }, number) => {
    sliders[number].max = grid.size[normal] - 1;
    sliders[number].addEventListener("input", () => {
      cursor[normal] = Number(sliders[number].value);
      show(number);
    });
    show(number);
  });
  document.body.dataset.ready = "true";
}

startViewer();
