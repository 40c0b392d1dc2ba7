// A map for each beam of the chosen plan. A spot is [X, Y, MeV, millions of protons].

function startSpotMaps() {
  const MAP_WIDTH = 250;
  const [choice, slider, label, maps, scale] = ["select", "input", "output", ".maps", ".scale"].map((selector) =>
    document.querySelector(`#spots ${selector}`));
  data.plans.forEach((plan) => element("option", choice, { textContent: plan.name }));

  const draw = () => {
    const { beams } = data.plans[choice.selectedIndex];
    const all = beams.flatMap((beam) => beam.spots);
    const energies = [...new Set(all.map((spot) => spot[2]))].sort((a, b) => b - a);
    const [low, high] = [energies.at(-1), energies[0]];
    const reach = 8 + all.reduce((most, [x, y]) => Math.max(most, Math.abs(x), Math.abs(y)), 0);
    const largest = all.reduce((most, spot) => Math.max(most, spot[3]), 0);
    slider.max = energies.length;
    const energy = energies[slider.value - 1];
    label.textContent = energy ? `${energy.toFixed(2)} MeV` : "All energy layers";
    document.getElementById("largest").textContent = `the largest has ${largest.toPrecision(3) * 1} million`;
    colourScale(scale, data.energyColours, low, high, "MeV");
    maps.replaceChildren();
    for (const beam of beams) {
      const canvas = element("canvas", maps);
      canvas.dataset.width = MAP_WIDTH;
      const across = { label: "X", from: -reach, to: reach }, down = { label: "Y", from: reach, to: -reach };
      const plot = new Plot(canvas, across, down, (MAP_WIDTH - PAD.left - PAD.right) / (2 * reach));
      const spots = beam.spots.filter((spot) => !energy || spot[2] === energy).sort((a, b) => b[3] - a[3]);
      plot.drawAxes(`${beam.name}: ${spots.length} spots`);
      for (const [x, y, mev, protons] of spots) {
        plot.pen.beginPath();
        plot.pen.arc(plot.x(x), plot.y(y), Math.max(0.5, 7 * Math.sqrt(protons / largest)), 0, 2 * Math.PI);
        plot.pen.fillStyle = `rgb(${data.energyColours[Math.round((255 * (mev - low)) / (high - low || 1))]})`;
        plot.pen.fill();
      }
    }
  };
  choice.addEventListener("change", () => {
    slider.value = 0;
    draw();
  });
  slider.addEventListener("input", draw);
  draw();
}

startSpotMaps();
