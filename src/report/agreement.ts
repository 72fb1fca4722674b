/**
 * Describes in text how well a quantized model's predictions agree with FP32's.
 *
 * A *head* is a set of outputs that one task metric reads, such as a detector's boxes and scores. A model may have
 * several. An output that belongs to no head is *uncovered*, and is described by its SQNR instead. It is *broken* if
 * that SQNR is so low that the model is unusable. The *headline* is the one sentence that sums all this up.
 *
 * The results use the names of the public JSON. `answers` is the agreement, `kind` is a head's task, `each` lists the
 * heads, `uncounted` lists the uncovered outputs, and `doubt` is a reason why a figure is weak evidence. `on` says
 * where the samples came from. An uncovered output's `meaning` is 'state' for a recurrent state, and 'unknown' if
 * nothing shows what the output holds.
 */

import {
  type AgreementSummary,
  type Fidelity,
  type SampleOrigin,
  SYNTHETIC,
  type TaskAgreement,
  type UncoveredOutput,
} from '../common/api/measures.js';
import type { InputPreparation } from '../common/api/results.js';
import { formatCount, formatDb } from '../common/format.js';
import { findBrokenOutput, hasEnoughPredictions, needsMorePredictions } from '../evaluation/fidelity/error-summary.js';
import type { SqnrShortfall } from '../evaluation/fidelity/required-sqnr.js';
import { selectMeasuredOutputs } from '../evaluation/fidelity/worst-output.js';
import { MAX_FRAME_DISTANCE_DB } from '../evaluation/tasks/audio/speech.js';
import type { TaskName } from '../evaluation/tasks/tasks.js';
import { describeSamples, getUnreliableReason } from './describe.js';

/** How many outputs, heads or column ranges a list names. */
const MAX_ITEMS_PER_LIST = 3;
/**
 * With fewer predictions than this, a single prediction moves the percentage by over half a point, so it is shown
 * without decimals.
 */
const MIN_COUNT_FOR_DECIMALS = 200;
/** The tasks whose percentage is an average over pixels or pairs, and so is fine-grained even on few samples. */
const FINE_GRAINED_TASKS: readonly TaskName[] = ['ranking', 'masks', 'maps'];

/** The noun for one compared prediction, for each `--task` value. A head's `count` is a number of these. */
const COUNT_UNITS: Record<TaskName, string> = {
  classes: 'prediction', // Single-label classification.
  labels: 'label', // Multi-label classification.
  ranking: 'sample', // One score per sample, as from a reranker.
  embeddings: 'embedding',
  detections: 'detection',
  oriented: 'oriented detection', // Detection with rotated boxes.
  instances: 'instance', // Instance segmentation.
  keypoints: 'pose',
  scores: 'confident score', // A detector's raw score grid, before boxes are decoded.
  masks: 'mask',
  maps: 'map', // One value per pixel, such as depth.
  images: 'sample', // Image-to-image models.
  text: 'line', // CTC text recognition.
  tokens: 'position', // Next-token prediction.
  tags: 'tagged token', // Token classification, such as named entities.
  spans: 'prediction', // Extractive question answering.
  words: 'word', // Transcription.
  speech: 'frame', // Speech synthesis.
  matches: 'image', // Image-text matching, as in CLIP.
};

/**
 * The units of which a model usually predicts one per sample. Their count is not shown if it equals the sample count.
 */
const PER_SAMPLE_UNITS = ['prediction', 'sample', 'image', 'embedding', 'mask', 'map'];

/** The samples that a figure was measured on. */
interface EvaluationSamples {
  count: number;
  /** The samples in words, as in "50 held-out images". */
  description: string;
}

function formatAgreement(agreement: number, task: TaskName, count: number): string {
  const decimals = count >= MIN_COUNT_FOR_DECIMALS || FINE_GRAINED_TASKS.includes(task) ? 1 : 0;
  // A model that changed any prediction must not round up to 100%.
  const ceiling = agreement < 100 ? 100 - 10 ** -decimals : 100;
  return `${Math.min(Number(agreement.toFixed(decimals)), ceiling)}%`;
}

function describeDivergence(nats: number | null): string {
  // NaN, from logits that held NaN, becomes null when a result passes through JSON.
  return nats !== null && Number.isFinite(nats)
    ? `KL divergence ${nats.toFixed(4)} nats`
    : 'logits that are not finite';
}

/** Names a task's metric, with the formatted `percent` and any secondary figure. `figures` holds all of one head's measurements. */
function describeMetric(task: Exclude<TaskName, 'images'>, percent: string, figures: TaskAgreement): string {
  const { cosine = 0, divergence = 0, spectralDistance = 0 } = figures;
  const descriptions = {
    classes: `${percent} top-1 with FP32`,
    labels: `${percent} of predicted labels shared with FP32`,
    ranking: `${percent} of pairs ranked as by FP32`,
    embeddings: `embedding cosine ${cosine.toFixed(4)}, and ${percent} same nearest neighbour as FP32`,
    matches: `${percent} same best text as FP32`,
    detections: `${percent} of detections matched with FP32`,
    oriented: `${percent} of oriented detections matched with FP32`,
    instances: `${percent} of instances matched with FP32, in box and mask`,
    keypoints: `${percent} of poses matched with FP32, in every visible keypoint`,
    scores: `${percent} of confident scores matched with FP32`,
    masks: `${percent} agreement of masks with FP32, as IoU`,
    maps: `${percent} of the map's pixels within 5% of FP32's`,
    text: `${percent} same text as FP32`,
    tokens: `${percent} same next token as FP32, and ${describeDivergence(divergence)}`,
    tags: `${percent} same tag as FP32`,
    spans: `${percent} same best span as FP32`,
    words: `${percent} word accuracy (1 − WER) against FP32's transcripts`,
    speech: `${formatDb(spectralDistance)} mel distance from FP32's audio, and ${percent} of frames within ${MAX_FRAME_DISTANCE_DB} dB`,
  };
  return descriptions[task];
}

/** Appends the details that are present, in parentheses. */
function appendDetails(text: string, ...details: (string | false | undefined)[]): string {
  const present = details.filter(Boolean);
  return present.length ? `${text} (${present.join(', ')})` : text;
}

/**
 * Describes one head's agreement, as in "96% top-1 with FP32 (50 held-out images, 95% CI 86–99%)".
 * Returns undefined if the task is unknown.
 */
export function describeAgreement(figures: TaskAgreement, samples?: EvaluationSamples): string | undefined {
  const { kind: task, agreement, count, psnr = 0, doubt: caveat, interval } = figures;
  if (task === 'none') return undefined;
  if (task === 'images' && count) return appendDetails(`${formatDb(psnr)} PSNR against FP32`, samples?.description);
  if (task === 'images' || agreement === null)
    return appendDetails(`too few ${task === 'oriented' ? 'detections' : task} to evaluate`, samples?.description);

  const metric = describeMetric(task, formatAgreement(agreement, task, count), figures);
  const unit = COUNT_UNITS[task];
  const repeatsSampleCount = PER_SAMPLE_UNITS.includes(unit) && count === samples?.count;
  const sampleSizeText = [!repeatsSampleCount && formatCount(count, unit), samples?.description]
    .filter(Boolean)
    .join(' in ');
  if (!hasEnoughPredictions(figures)) return `${metric} (${sampleSizeText}: too few to be reliable)`;
  if (caveat) return `${metric} (${sampleSizeText}), but ${caveat}, so this is weak evidence`;
  return appendDetails(
    metric,
    sampleSizeText,
    interval && `95% CI ${Math.floor(interval[0])}–${Math.ceil(interval[1])}%`,
  );
}

/** Describes ascending column indices as ranges, as in "columns 4 to 7, 9". Of many ranges it gives only the ends. */
export function describeColumns(columns: readonly number[]): string {
  const rangeStarts = columns.filter((column) => !columns.includes(column - 1));
  const rangeEnds = columns.filter((column) => !columns.includes(column + 1));
  if (rangeStarts.length > MAX_ITEMS_PER_LIST)
    return `${columns.length} columns from ${columns[0]} to ${columns.at(-1)}`;
  const ranges = rangeStarts.map((start, index) =>
    start === rangeEnds[index] ? start : `${start} to ${rangeEnds[index]}`,
  );
  return `column${columns.length > 1 ? 's' : ''} ${ranges.join(', ')}`;
}

/** Names an output, and its columns if only some are meant. */
export function describeOutputSlice({ output, columns }: Pick<UncoveredOutput, 'output' | 'columns'>): string {
  return columns ? `"${output}" (${describeColumns(columns)})` : `"${output}"`;
}

/** Explains that a model failed `--min-agreement` because an uncovered output's SQNR is too low. */
export function describeSqnrShortfall({ uncoveredOutput, sqnr, requiredSqnr }: SqnrShortfall): string {
  return `${describeOutputSlice(uncoveredOutput)}, which the agreement does not cover, has ${formatDb(sqnr)} SQNR and needs ${formatDb(requiredSqnr)}`;
}

/** Explains why the samples cannot confirm a minimum agreement that they met, or returns undefined if they can. */
export function describeWeakEvidence({ each: heads }: AgreementSummary, minimum: number): string | undefined {
  const measured = heads.filter(({ agreement }) => agreement !== null);
  const fewest = Math.min(...measured.map(({ count }) => count));
  if (!hasEnoughPredictions({ count: fewest }))
    return `on only ${formatCount(fewest, 'prediction')}, which are too few to be reliable`;
  const caveat = measured.find(({ doubt }) => doubt)?.doubt;
  if (caveat) return caveat;
  const lowerBound = Math.min(...measured.map(({ interval }) => interval?.[0] ?? 100));
  return lowerBound < minimum ? `the samples are too few to show more than ${Math.floor(lowerBound)}%` : undefined;
}

/** Names some uncovered outputs, with their lowest SQNR. */
function describeUncovered(outputs: readonly UncoveredOutput[]): string {
  const names = outputs.slice(0, MAX_ITEMS_PER_LIST).map(describeOutputSlice).join(', ');
  const more = outputs.length > MAX_ITEMS_PER_LIST ? ` and ${outputs.length - MAX_ITEMS_PER_LIST} more` : '';
  const sqnrs = outputs.flatMap(({ sqnr }) => sqnr ?? []);
  if (!sqnrs.length) return `${names}${more}, always empty`;
  return `${names}${more}, at ${formatDb(Math.min(...sqnrs))}${outputs.length > 1 ? ' or more' : ''}`;
}

/**
 * Describes the worst head's agreement, and any output that is broken or uncovered, so that a reader who sees only this
 * line is not misled. Returns undefined if the model has no head and nothing is broken.
 */
export function describeAgreementHeadline(fidelity: Fidelity, samples?: EvaluationSamples): string | undefined {
  const unreliableReason = getUnreliableReason(fidelity);
  if (unreliableReason) return appendDetails(`not evaluated, since ${unreliableReason}`, samples?.description);
  const agreement = describeAgreement(fidelity.answers, samples);
  const brokenOutput = findBrokenOutput(fidelity.answers);
  if (brokenOutput) {
    const broken = `BROKEN: ${describeUncovered([brokenOutput])}`;
    return agreement ? `${broken}. Apart from that, ${agreement}` : appendDetails(broken, samples?.description);
  }
  const unrecognizedOutputs = fidelity.answers.uncounted.filter(({ meaning }) => meaning === 'unknown');
  return agreement && unrecognizedOutputs.length
    ? `${agreement}. That leaves out ${describeUncovered(unrecognizedOutputs)}`
    : agreement;
}

/** Returns a summary's first line: the headline, or the lowest SQNR if there is no task metric, with the samples behind it. */
export function describeHeadlineWithSamples(
  fidelity: Fidelity & Partial<SampleOrigin>,
  preparation?: Partial<InputPreparation>,
): string {
  // For a synthetic sample the headline already says that nothing was evaluated, and why.
  const samples =
    fidelity.on === SYNTHETIC
      ? undefined
      : { count: fidelity.samples, description: describeSamples(fidelity, preparation) };
  const headline = describeAgreementHeadline(fidelity, samples);
  if (headline) return headline;
  // An output of many time series also has `worstTenth`, the SQNR of the worst tenth of those series.
  const sqnrs = selectMeasuredOutputs(fidelity.outputs).map(({ sqnr, worstTenth = sqnr }) =>
    Math.min(sqnr, worstTenth),
  );
  const sqnrText = sqnrs.length ? `${formatDb(Math.min(...sqnrs))} SQNR` : 'no output to compare';
  return appendDetails(sqnrText, samples?.description);
}

/**
 * Names a head by its first output. The only head without an output is the image-text match of a model such as CLIP,
 * which combines the image encoder and the text encoder, its two *towers*.
 */
const describeHead = ({ outputs: [name] }: { outputs: string[] }): string => (name ? `"${name}"` : 'both towers');

/**
 * Returns the lines that the terminal summary labels "Agreement": the headline, the other heads, and advice.
 *
 * @param samplesFlag The flag through which the user can give more evaluation samples.
 */
export function describeAgreementLines(
  fidelity: Fidelity,
  samplesFlag: string,
  preparation?: Partial<InputPreparation>,
): string[] {
  const lines = [describeHeadlineWithSamples(fidelity, preparation)];
  if (getUnreliableReason(fidelity)) return lines;
  const { each: heads, uncounted: uncovered } = fidelity.answers;
  if (!heads.length) return [...lines, 'No task was detected, so there is no task metric. Name one with --task'];

  const [worstHead, ...otherHeads] = heads;
  if (otherHeads.length) lines.push(`That is ${describeHead(worstHead)}, the worst of ${heads.length} heads`);
  for (const head of otherHeads.slice(0, MAX_ITEMS_PER_LIST))
    lines.push(`${describeHead(head)}: ${describeAgreement(head)}`);
  const states = uncovered.filter(({ meaning, sqnr }) => meaning === 'state' && sqnr !== null);
  if (states.length) lines.push(`The recurrent state is checked by its SQNR: ${describeUncovered(states)}`);
  if (heads.some(({ guessed }) => guessed))
    lines.push('The task is a guess from shapes and values. If it is wrong, name it with --task');
  if (needsMorePredictions(fidelity.answers))
    lines.push(`For a reliable figure, give ${samplesFlag} more samples on which the model predicts something`);
  return lines;
}
