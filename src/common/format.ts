import type { KernelCounts, OutputFidelity, Preprocessing, SampleOrigin } from './api/measures.js';
import { SYNTHETIC } from './api/measures.js';
import type { InputPreparation } from './api/results.js';

/** Names come from files. Control and direction characters in them must not reach a terminal as such. */
export function escapeControlCharacters(text: string): string {
  return text.replace(
    /[\p{Cc}\p{Bidi_Control}\u2028\u2029]/gu,
    (c) => `\\u${c.charCodeAt(0).toString(16).padStart(4, '0')}`,
  );
}

export function formatBytes(bytes: number): string {
  if (bytes < 1e6) return bytes < 1e3 ? `${bytes} B` : `${(bytes / 1e3).toFixed(0)} kB`;
  return bytes < 1e9 ? `${(bytes / 1e6).toFixed(1)} MB` : `${(bytes / 1e9).toFixed(2)} GB`;
}

export const formatMs = (value: number): string => `${value.toFixed(value < 1 ? 3 : value < 100 ? 2 : 0)} ms`;
export const formatRatio = (ratio: number): string => `${ratio.toFixed(2)}×`;
export const formatDb = (value: number): string => `${value.toFixed(1)} dB`;
export const formatPercent = (value: number | null): string => (value === null ? '–' : `${value.toFixed(1)} %`);
export const formatCount = (n: number, noun: string): string =>
  `${n.toLocaleString('en')} ${noun}${n === 1 ? '' : 's'}`;

export function describePreprocessing(preprocessing: Preprocessing | null): string {
  if (!preprocessing) return 'none: the samples were not pictures';
  const { size: sides, layout, channels, resize, cropFraction, filter, mean, std, bgr } = preprocessing;
  const list = (values: number[]): string => values.map((value) => Number(value.toPrecision(4))).join(',');
  const padded = preprocessing.fill && !cropsBy(preprocessing) ? `${resize} on ${list(preprocessing.fill)}` : resize;
  const fit = cropsBy(preprocessing) ? `${resize === 'crop' ? 'centre crop' : resize} ${list([cropFraction])}` : padded;
  const colours = channels === 1 ? 'grey' : bgr ? 'BGR' : 'RGB';
  return `${sides.join('x')} ${colours} ${layout}, ${fit}, ${filter ?? 'bilinear'}, mean ${list(mean)}, std ${list(std)}`;
}

const cropsBy = ({ resize }: Preprocessing): boolean => resize === 'crop' || resize === 'squash';

const FIELD_WORDS: Record<string, string> = { cropFraction: 'crop', bgr: 'colour order' };

/** What was done to the samples, and then where each value came from. */
export function describePreparation(preparation: InputPreparation): string[] {
  const { preprocessing, preprocessingFrom, tokenizer, textsFrom, sound } = preparation;
  if (sound)
    return [
      `${sound.features} at ${sound.sampleRate} Hz, in windows of up to ${sound.windowSeconds} s, from ${sound.from}`,
    ];
  const ofTexts = tokenizer ? [`tokens by ${tokenizer}, from ${textsFrom}`] : [];
  if (!preprocessing) return tokenizer ? ofTexts : [describePreprocessing(null)];
  const unused = [!cropsBy(preprocessing) && 'cropFraction', preprocessing.channels === 1 && 'bgr'];
  const fields = Object.entries(preprocessingFrom ?? {}).filter(([field]) => !unused.includes(field));
  const places = [...new Set(fields.map(([, from]) => from))];
  const from = places.map((place) => {
    const words = fields.filter(([, origin]) => origin === place).map(([field]) => FIELD_WORDS[field] ?? field);
    return `${places.length > 1 ? words.join(', ') : 'all'} from ${place}`;
  });
  return [describePreprocessing(preprocessing), from.join('; '), ...ofTexts];
}

/** Samples that shaped the model in any way are called calibration samples. */
export function describeSamples({ samples, on, heldOut }: { samples: number } & SampleOrigin): string {
  if (on === SYNTHETIC) return formatCount(samples, 'made-up sample');
  return formatCount(samples, heldOut ? 'held-out sample' : 'calibration sample');
}

export const describeWorstTenth = ({ worstTenth }: OutputFidelity): string =>
  worstTenth === undefined ? '' : ` (${formatDb(worstTenth)} on the worst tenth of its series, each about its mean)`;

export function describeFidelity(output: OutputFidelity): string {
  const { sqnr, cosine, measured } = output;
  return measured ? `${formatDb(sqnr)} SQNR${describeWorstTenth(output)}, cosine ${cosine.toFixed(4)}` : 'not measured';
}

export function describeKernels({ integerConvs, floatConvs, integerMatMuls, floatMatMuls }: KernelCounts): string {
  const part = (integer: number, float: number, noun: string): string[] =>
    integer + float ? [`${integer} of ${formatCount(integer + float, noun)}`] : [];
  const parts = [...part(integerConvs, floatConvs, 'Conv'), ...part(integerMatMuls, floatMatMuls, 'MatMul')];
  return `${parts.join(' and ') || 'no layer'} in integers on ONNX Runtime`;
}
