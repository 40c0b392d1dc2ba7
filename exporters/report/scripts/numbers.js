export const clamp = (value, low, high) => Math.min(high, Math.max(low, value));

// With so many decimals, a true minus sign, and no "-0.0".
export function fixed(value, decimals) {
  if (!Number.isFinite(value)) return "–";
  const text = Math.abs(value).toFixed(decimals);
  return value < 0 && Number(text) ? `−${text}` : text;
}

export const short = (value) => String(Number(value.toPrecision(3))).replace("-", "−");

// The least of 1, 2 or 5 times a power of ten that is at least `rough`.
export function roundStep(rough) {
  const power = 10 ** Math.floor(Math.log10(rough));
  return power * [1, 2, 5, 10].find((factor) => factor * power >= rough * (1 - 1e-9));
}

// Round values from low to high, at most about `most` of them.
export function ticks(low, high, most) {
  const step = roundStep((high - low) / most);
  const first = Math.ceil(low / step - 1e-9);
  const count = Math.floor(high / step + 1e-9) - first + 1;
  return Array.from({ length: count }, (_, k) => Number(((first + k) * step).toPrecision(12)));
}
