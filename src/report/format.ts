import type { Kernels, MeasuredOn, OutputFidelity, Preprocessing } from '../api/measures.js';

/** Names come from files. Control and direction characters in them must not reach a terminal as such. */
export function printable(text: string): string {
  return text.replace(
    /[\p{Cc}\p{Bidi_Control}\u2028\u2029]/gu,
    (c) => `\\u${c.charCodeAt(0).toString(16).padStart(4, '0')}`,
  );
}

export function size(bytes: number): string {
  if (bytes < 1e6) return bytes < 1e3 ? `${bytes} B` : `${(bytes / 1e3).toFixed(0)} kB`;
  return bytes < 1e9 ? `${(bytes / 1e6).toFixed(1)} MB` : `${(bytes / 1e9).toFixed(2)} GB`;
}

export const ms = (value: number): string => `${value.toFixed(value < 1 ? 3 : value < 100 ? 2 : 0)} ms`;
export const times = (ratio: number): string => `${ratio.toFixed(2)}×`;
export const dB = (value: number): string => `${value.toFixed(1)} dB`;
export const percent = (value: number | null): string => (value === null ? '–' : `${value.toFixed(1)} %`);
export const count = (n: number, noun: string): string => `${n.toLocaleString('en')} ${noun}${n === 1 ? '' : 's'}`;

export function describePreprocessing(preprocessing: Preprocessing | null): string {
  if (!preprocessing) return 'none: the samples were arrays';
  const { size: sides, layout, channels, resize, cropFraction, mean, std, bgr } = preprocessing;
  const list = (values: number[]): string => values.map((value) => Number(value.toPrecision(4))).join(',');
  const fit = resize === 'crop' ? `centre crop ${cropFraction}` : resize;
  return `${sides.join('x')} ${channels === 1 ? 'grey' : bgr ? 'BGR' : 'RGB'} ${layout}, ${fit}, mean ${list(mean)}, std ${list(std)}`;
}

export function describeSamples({ samples, on }: { samples: number; on: MeasuredOn }): string {
  return count(
    samples,
    { eval: 'evaluation sample', 'held-out': 'held-out sample', calibration: 'calibration sample' }[on],
  );
}

export function describeFidelity({ sqnr, cosine, top1Agreement }: OutputFidelity): string {
  return `${dB(sqnr)} SQNR, cosine ${cosine.toFixed(4)}${top1Agreement === null ? '' : `, top-1 agreement ${percent(top1Agreement)}`}`;
}

export function describeKernels({ integerConvs, floatConvs, integerMatMuls, floatMatMuls }: Kernels): string {
  const part = (integer: number, float: number, noun: string): string[] =>
    integer + float ? [`${integer} of ${count(integer + float, noun)}`] : [];
  const parts = [...part(integerConvs, floatConvs, 'Conv'), ...part(integerMatMuls, floatMatMuls, 'MatMul')];
  return `${parts.join(' and ') || 'no layer'} in integers on ONNX Runtime`;
}

export function worstOutput(outputs: readonly OutputFidelity[]): OutputFidelity | undefined {
  return outputs.toSorted((a, b) => a.sqnr - b.sqnr)[0];
}
