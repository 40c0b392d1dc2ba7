// A map of the spots for each beam of the chosen plan.

import { RAMPS, Scale } from "colours.js";
import { data } from "data.js";
import { find, freshPen, html } from "dom.js";
import { colourBar } from "legends.js";
import { clamp, short, ticks } from "numbers.js";
import { inflated } from "packing.js";

const SIDE = 260, LEFT = 30, BOTTOM = 20, PLOT = SIDE - LEFT - 6;

async function spotsOf(beam) {
  const table = new Float32Array((await inflated(beam.data)).buffer), count = table.length / 4;
  const spot = (_, k) => ({ x: table[k], y: table[count + k], mev: table[2 * count + k], protons: table[3 * count + k] });
  return { name: beam.name, spots: Array.from({ length: count }, spot).sort((a, b) => b.protons - a.protons) };
}

function drawMap(spots, reach, largest, scale) {
  const canvas = html("canvas"), pen = freshPen(canvas, SIDE, PLOT + BOTTOM);
  const x = (mm) => LEFT + (PLOT * (reach + mm)) / (2 * reach), y = (mm) => (PLOT * (reach - mm)) / (2 * reach);
  pen.textBaseline = "middle";
  for (const mm of ticks(-0.95 * reach, 0.95 * reach, 7)) {
    pen.fillStyle = mm ? "#e9ecf0" : "#c3cad3";
    pen.fillRect(x(mm) - 0.5, 0, 1, PLOT);
    pen.fillRect(LEFT, y(mm) - 0.5, PLOT, 1);
    Object.assign(pen, { fillStyle: "#5b6675", textAlign: "center" }).fillText(short(mm), x(mm), PLOT + 11);
    Object.assign(pen, { textAlign: "right" }).fillText(short(mm), LEFT - 4, y(mm));
  }
  const radius = clamp(x(3) - x(0), 2.5, 7); // of the largest: about half the usual spacing
  for (const spot of spots) {
    pen.beginPath();
    pen.arc(x(spot.x), y(spot.y), Math.max(0.6, radius * Math.sqrt(spot.protons / largest)), 0, 2 * Math.PI);
    pen.fillStyle = scale.css(spot.mev);
    pen.fill();
  }
  return canvas;
}

export async function startSpotMaps() {
  if (!find("#spots")) return;
  const plans = await Promise.all(data.arms.flatMap((arm) => arm.spotMaps.map(async ({ number, beams }) => ({
    name: arm.name ? `${arm.name}, plan ${number}` : `Plan ${number}`,
    beams: await Promise.all(beams.map(spotsOf)),
  }))));
  const [choice, slider] = [find("#spots select"), find("#spots input")];
  choice.append(...plans.map(({ name }) => html("option", {}, name)));

  const draw = () => {
    const { beams } = plans[choice.selectedIndex], all = beams.flatMap((beam) => beam.spots);
    const energies = [...new Set(all.map((spot) => spot.mev))].sort((a, b) => b - a);
    const reach = 8 + all.reduce((most, { x, y }) => Math.max(most, Math.abs(x), Math.abs(y)), 0);
    const largest = Math.max(...beams.map((beam) => beam.spots[0].protons));
    const scale = new Scale(RAMPS.energy, energies.at(-1), energies[0]);
    slider.max = energies.length;
    const energy = energies[slider.value - 1];
    find("#spots output").textContent = energy ? `${energy.toFixed(2)} MeV` : "All energy layers";
    find("#largest").textContent = short(largest / 1e6);
    find("#energies").replaceChildren(colourBar(scale, "MeV"));
    find("#maps").replaceChildren(...beams.map((beam) => {
      const spots = beam.spots.filter((spot) => !energy || spot.mev === energy);
      const caption = html("figcaption", {}, `${beam.name} `, html("small", {}, `${spots.length} spots`));
      return html("figure", {}, caption, drawMap(spots, reach, largest, scale));
    }));
  };
  choice.addEventListener("change", () => {
    slider.value = 0;
    draw();
  });
  slider.addEventListener("input", draw);
  draw();
}
