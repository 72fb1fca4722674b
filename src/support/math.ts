export const sum = (values: readonly number[]): number => values.reduce((a, b) => a + b, 0);

export function decibels(signal: number, noise: number): number {
  const ratio = noise === 0 ? 99 : 10 * Math.log10(signal / noise);
  return Number.isNaN(ratio) ? -99 : Math.max(-99, Math.min(99, ratio));
}

export function quantile(values: readonly number[], share: number): number {
  const sorted = values.toSorted((a, b) => a - b);
  const at = share * (sorted.length - 1);
  return sorted[Math.floor(at)] + (at % 1) * (sorted[Math.ceil(at)] - sorted[Math.floor(at)]);
}

export function roundUp(count: number, multiple: number): number {
  return Math.ceil(count / multiple) * multiple;
}
