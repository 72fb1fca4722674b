/**
 * Describes in text the parts of a result that the terminal summaries and the HTML reports share, other than agreement.
 */

import {
  type CalibrationUsage,
  type Fidelity,
  type KernelCounts,
  type OutputFidelity,
  type Preprocessing,
  type SampleOrigin,
  type SourceLayer,
  SYNTHETIC,
} from '../common/api/measures.js';
import type { InputPreparation, RunSummary } from '../common/api/results.js';
import { formatCount, formatDb } from '../common/format.js';

/** How many names a summary line gives as examples before it says "and N more". */
export const MAX_EXAMPLE_NAMES = 2;

/** Joins up to `maxNames` names, and counts the rest. */
export function listNames(names: readonly string[], maxNames: number): string {
  const listed = names.slice(0, maxNames).join(', ');
  return names.length > maxNames ? `${listed}, and ${names.length - maxNames} more` : listed;
}

/** Groups items by a text key. The groups are in the order in which their keys first appear. */
export function groupBy<Item>(items: readonly Item[], getKey: (item: Item) => string): [key: string, items: Item[]][] {
  const groups = new Map<string, Item[]>();
  for (const item of items) groups.set(getKey(item), [...(groups.get(getKey(item)) ?? []), item]);
  return [...groups];
}

/** Formats shapes as the `--shape` flag takes them, as in "x=1x3x48x320". */
export function describeShapes(shapes: Record<string, number[]>): string {
  return Object.entries(shapes)
    .map(([name, dims]) => `${name}=${dims.join('x')}`)
    .join(' ');
}

const formatNumbers = (values: number[]): string => values.map((value) => Number(value.toPrecision(4))).join(',');

/** Whether the resize mode crops the centre. `crop` keeps the aspect ratio before doing so, and `squash` does not. */
const usesCropFraction = ({ resize }: Preprocessing): boolean => resize === 'crop' || resize === 'squash';

/** Names the resize mode, with its crop fraction or its `fill`, the colour of the padding. */
function describeResize(preprocessing: Preprocessing): string {
  const { resize, cropFraction, fill } = preprocessing;
  if (usesCropFraction(preprocessing))
    return `${resize === 'crop' ? 'centre crop' : resize} ${formatNumbers([cropFraction])}`;
  return fill ? `${resize} on ${formatNumbers(fill)}` : resize;
}

/** Describes image preprocessing in one line. `filter` is the interpolation of the resize. */
export function describePreprocessing(preprocessing: Preprocessing | null): string {
  if (!preprocessing) return 'none: the samples were not images';
  const { size, layout, channels, filter = 'bilinear', mean, std, bgr } = preprocessing;
  const channelOrder = bgr ? 'BGR' : 'RGB';
  const tensor = `${size.join('x')} ${channels === 1 ? 'grey' : channelOrder} ${layout}`;
  return `${tensor}, ${describeResize(preprocessing)}, ${filter}, mean ${formatNumbers(mean)}, std ${formatNumbers(std)}`;
}

/** The display names of the preprocessing fields whose JSON names do not read well. */
const PREPROCESSING_FIELD_NAMES: Record<string, string> = { cropFraction: 'crop', bgr: 'colour order' };

/** Says where each preprocessing value that had an effect came from, as in "size from flags; mean, std from config.json". */
function describeOrigins(preprocessing: Preprocessing, origins: InputPreparation['preprocessingFrom']): string {
  const unusedFields = [!usesCropFraction(preprocessing) && 'cropFraction', preprocessing.channels === 1 && 'bgr'];
  const usedOrigins = Object.entries(origins ?? {}).filter(([field]) => !unusedFields.includes(field));
  const groups = groupBy(usedOrigins, ([, origin]) => origin);
  return groups
    .map(([origin, entries]) => {
      const fields = entries.map(([field]) => PREPROCESSING_FIELD_NAMES[field] ?? field);
      return `${groups.length > 1 ? fields.join(', ') : 'all'} from ${origin}`;
    })
    .join('; ');
}

/**
 * Describes how the sample files became tensors, and where those settings came from. `audio.from` is the config or flag
 * that gave the sample rate, and `textsFrom` says which text fields were read.
 */
export function describeInputPreparation(preparation: InputPreparation): string[] {
  const { preprocessing, preprocessingFrom, tokenizer, textsFrom, sound: audio } = preparation;
  if (audio)
    return [
      `${audio.features} at ${audio.sampleRate} Hz, in windows of up to ${audio.windowSeconds} s, from ${audio.from}`,
    ];
  const textLines = tokenizer ? [`tokens by ${tokenizer}, from ${textsFrom}`] : [];
  if (!preprocessing) return tokenizer ? textLines : [describePreprocessing(null)];
  return [describePreprocessing(preprocessing), describeOrigins(preprocessing, preprocessingFrom), ...textLines];
}

/**
 * Counts the evaluation samples, as in "50 held-out images". Real samples are called "held-out" if none influenced the
 * model in any way, "validation" if they were kept apart to check an accuracy target, and otherwise "calibration". `on` says where the samples came from. It is absent for `validate`,
 * which cannot know how the model was calibrated, and so uses neither word.
 */
export function describeSamples(
  { samples, on, heldOut }: Pick<Fidelity, 'samples'> & Partial<SampleOrigin>,
  preparation?: Partial<InputPreparation & Pick<RunSummary, 'budget'>>,
): string {
  if (on === SYNTHETIC) return formatCount(samples, 'synthetic sample');
  const noun = preparation?.preprocessing && !preparation.tokenizer ? 'image' : 'sample';
  if (on === undefined) return formatCount(samples, noun);
  const usedAs = preparation?.budget && on !== 'calibration' ? 'validation' : 'calibration';
  return formatCount(samples, `${heldOut ? 'held-out' : usedAs} ${noun}`);
}

/** Returns the suffix that counts skipped files, which is empty if there were none. */
export function describeSkipped(skipped: readonly string[]): string {
  return skipped.length ? `, ${formatCount(skipped.length, 'damaged file')} skipped` : '';
}

/** The explanation for each reason why calibration used fewer samples than were available. */
const CALIBRATION_LIMITS: Record<NonNullable<CalibrationUsage['limitedBy']>, string> = {
  'samples-option': 'the --samples limit',
  'default-limit': 'the default limit for this model, which --samples changes',
  'held-out': 'the rest were held out for evaluation',
  converged: 'they hold enough tokens for the statistics to settle; --samples overrides this',
};

/** Says how many samples calibrated the model, and why not more. */
export function describeCalibration(usage: CalibrationUsage): string {
  const { samples, available = samples, limitedBy, skipped } = usage;
  if (usage.trainedScales) {
    const rest = samples ? `, and ${formatCount(samples, 'sample')} for any tensor without one` : '';
    return `the scales of quantization-aware training${rest}${describeSkipped(skipped)}`;
  }
  if (!samples) return 'none';
  const count =
    available > samples ? `${samples} of ${formatCount(available, 'sample')}` : formatCount(samples, 'sample');
  return `${count}${limitedBy ? ` (${CALIBRATION_LIMITS[limitedBy]})` : ''}${describeSkipped(skipped)}`;
}

/**
 * The phrase that follows a count of layers, for each scheme. Summaries list the phrases in this order, and a repeated
 * phrase takes its last place. With `w8` and `fp16`, a layer stores its weights in fewer bits, but may compute in FP32.
 */
const SCHEME_PHRASES = new Map([
  ['w8a8-static', 'in INT8'],
  ['w8a16-static', 'in INT8 with 16-bit activations'],
  ['w4-group', 'with group-wise INT4 weights'],
  ['w8a8-dynamic', 'in dynamic INT8'],
  ['w8-group', 'with group-wise INT8 weights'],
  ['w8', 'in FP32'],
  ['fp16', 'in FP16'],
  ['fp32', 'in FP32'],
  ['removed', 'removed, since no output depends on them'],
]);

/** Returns the suffix that says how many of some float layers store INT8 weights, which is empty if none does. */
function describeWeightOnly(layers: readonly SourceLayer[]): string {
  const count = layers.filter(({ scheme }) => scheme === 'w8').length;
  if (!count) return '';
  return count === layers.length ? ' with INT8 weights' : `, ${count} of them with INT8 weights`;
}

/**
 * Describes how the source model's layers compute: one line for each precision and reason. The first line has the total.
 * Embeddings compute nothing, so they are left out unless the model has no other layers.
 */
export function describeLayers(summary: Pick<RunSummary, 'layers' | 'target'>): string[] {
  const computingLayers = summary.layers.filter(({ operator }) => operator !== 'Gather');
  const layers = computingLayers.length ? computingLayers : summary.layers;
  const getPhrase = ({ scheme, reason }: SourceLayer): string => {
    // On WebGPU a weight-only layer computes in FP16 where that is safe, and otherwise in FP32.
    if (scheme === 'w8' && summary.target === 'webgpu') return 'in float';
    // A layer with FP16 weights has a reason only if it computes in FP32.
    return SCHEME_PHRASES.get(scheme === 'fp16' && reason ? 'fp32' : scheme) ?? `as ${scheme}`;
  };
  const phraseOrder = [...SCHEME_PHRASES.values()];
  const getRank = (layer: SourceLayer): number => phraseOrder.lastIndexOf(getPhrase(layer));
  const sorted = layers.toSorted((a, b) => getRank(a) - getRank(b));
  return groupBy(sorted, (layer) => `${getPhrase(layer)} ${layer.reason}`).map(([, group], index) => {
    const [{ reason }] = group;
    const count = index === 0 ? `${group.length} of ${layers.length}` : group.length;
    const line = `${count} ${getPhrase(group[0])}${describeWeightOnly(group)}`;
    if (!reason) return line;
    if (group.length === layers.length) return `${line} (${reason})`;
    const names = group.map(({ name }) => name);
    return `${line} (${reason}): ${listNames(names, MAX_EXAMPLE_NAMES)}`;
  });
}

/** Counts the integer kernels in ONNX Runtime's optimized graph. */
export function describeKernels({ integerConvs, floatConvs, integerMatMuls, floatMatMuls }: KernelCounts): string {
  const describeShare = (integer: number, float: number, noun: string): string[] =>
    integer + float ? [`${integer} of ${formatCount(integer + float, noun)}`] : [];
  const shares = [
    ...describeShare(integerConvs, floatConvs, 'Conv'),
    ...describeShare(integerMatMuls, floatMatMuls, 'MatMul'),
  ];
  return `${shares.join(' and ') || 'no layer'} in INT8 on ONNX Runtime`;
}

/**
 * For an output that holds many time series, returns the suffix that gives the SQNR of the worst tenth of them, each
 * with its mean subtracted. The suffix is empty unless those series are much worse than the overall SQNR suggests.
 */
export function describeWorstSeriesSqnr({ worstTenth }: OutputFidelity): string {
  return worstTenth === undefined ? '' : ` (${formatDb(worstTenth)} on the worst tenth of its series, mean-centred)`;
}

/** Describes one output's SQNR and cosine similarity. */
export function describeOutputError(output: OutputFidelity): string {
  if (!output.measured) return 'not measured';
  return `${formatDb(output.sqnr)} SQNR${describeWorstSeriesSqnr(output)}, cosine ${output.cosine.toFixed(4)}`;
}

const EXECUTION_NOTES: Record<NonNullable<Fidelity['ranOn']>, string> = {
  wasm: 'Run in WebAssembly',
  webgpu: 'Run on WebGPU',
  'cpu with float16 rounding': 'Run on the CPU, with each FP16 tensor rounded as on a GPU',
};

/** Says how the quantized model was run, or returns undefined if it ran unchanged on the CPU. */
export const describeExecution = ({ ranOn }: Fidelity): string | undefined => ranOn && EXECUTION_NOTES[ranOn];

/**
 * Returns why the figures of a comparison are unreliable, if they are. The public JSON calls this reason `unearned`.
 */
export const getUnreliableReason = (fidelity: Fidelity): string | undefined => fidelity.unearned;
