import { data } from "data.js";
import { html, swatch } from "dom.js";
import { short, ticks } from "numbers.js";
import { follow, state, update } from "state.js";

export function colourBar(scale, unit) {
  const values = scale.high > scale.low ? ticks(scale.low, scale.high, 7) : [scale.low];
  const labels = values.map((value) => html("span", { style: `left: ${100 * scale.share(value)}%` }, short(value)));
  return html("div", { class: "bar" }, html("div", { style: `background: ${scale.gradient}` }, ...labels), unit);
}

// A switch for each structure. All such lists, the slices and the histograms share one choice.
export function structureSwitches(holder) {
  const names = data.structures.map(({ name }) => name);
  for (const { name, colour } of data.structures) {
    const box = html("input", { type: "checkbox" });
    box.addEventListener("change", () => {
      update({ shown: names.filter((other) => (other === name ? box.checked : state.shown.includes(other))) });
    });
    follow(["shown"], () => (box.checked = state.shown.includes(name)));
    holder.append(html("label", {}, box, swatch(colour), html("span", {}, name)));
  }
  if (names.length < 5) return;
  for (const [label, shown] of [["None", []], ["All", names]]) {
    const button = html("button", { type: "button", class: "link" }, label);
    button.addEventListener("click", () => update({ shown }));
    holder.prepend(button);
  }
}
