import type {
  AgreementSummary,
  Fidelity,
  SampleOrigin,
  TaskAgreement,
  UncoveredOutput,
} from '../common/api/measures.js';
import { SYNTHETIC } from '../common/api/measures.js';
import { describeSamples, formatCount, formatDb, formatPercent } from '../common/format.js';
import { findBrokenOutput, hasEnoughPredictions, needsMorePredictions } from '../evaluation/fidelity/error-summary.js';
import type { BoundViolation } from '../evaluation/fidelity/output-bounds.js';
import { selectMeasuredOutputs } from '../evaluation/fidelity/worst-output.js';
import { MAX_FRAME_DISTANCE_DB } from '../evaluation/tasks/audio/speech.js';
import type { TaskName } from '../evaluation/tasks/tasks.js';

const MOST_NAMED = 3;

/** What each kind counts. */
const COUNTED: Record<TaskName, string> = {
  classes: 'answer',
  labels: 'label',
  ranking: 'sample',
  embeddings: 'sample',
  detections: 'detection',
  oriented: 'oriented detection',
  instances: 'instance',
  keypoints: 'pose',
  scores: 'confident score',
  masks: 'sample',
  maps: 'sample',
  images: 'sample',
  text: 'line',
  tokens: 'position',
  tags: 'tagged token',
  spans: 'answer',
  words: 'word',
  speech: 'frame',
  matches: 'picture',
};

/** JSON has null where the logits held NaN. */
function describeDivergence(nats: number): string {
  return Number.isFinite(nats)
    ? `a KL divergence of ${(1000 * nats).toFixed(1)} thousandths of a nat`
    : 'logits that are not finite';
}

/** One answer's figures in the user's words, or nothing where the outputs are of no kind that we know. */
export function describeAgreement(figures: TaskAgreement): string | undefined {
  const { kind, agreement, count: total, cosine = 0, psnr = 0, divergence = 0, spectralDistance = 0 } = figures;
  const { doubt, interval } = figures;
  if (kind === 'none') return undefined;
  if (kind === 'images')
    return total ? `${formatDb(psnr)} PSNR against FP32's pictures` : 'too few images in these samples to judge';
  if (agreement === null) return `too few ${kind === 'oriented' ? 'detections' : kind} in these samples to judge`;
  const digits = total < 200 && kind !== 'ranking' ? 0 : 1;
  // A model that changed any answer must not read as 100 %.
  const shown = Math.min(Number(agreement.toFixed(digits)), agreement < 100 ? 100 - 10 ** -digits : 100);
  const share = `${shown} %`;
  const counted = formatCount(total, COUNTED[kind]);
  const found = {
    classes: `${share} agreement on the top class, over ${counted}`,
    labels: `${share} of ${counted} given by both models`,
    ranking: `the same order for ${share} of the pairs among ${counted}`,
    embeddings: `cosine ${cosine.toFixed(4)} of each sample's embedding, and the same nearest neighbour for ${share} of ${total.toLocaleString('en')}`,
    matches: `the same best text for ${share} of ${counted}`,
    detections: `${share} of ${counted} kept`,
    oriented: `${share} of ${counted} kept`,
    instances: `${share} of ${counted} kept, with box and mask`,
    keypoints: `${share} of ${counted} kept, with every visible keypoint`,
    scores: `${share} of ${counted} kept`,
    masks: `${formatPercent(agreement)} agreement of the masks (intersection over union), over ${counted}`,
    maps: `${formatPercent(agreement)} of the map's pixels within 5 % of FP32's, over ${counted}`,
    text: `the same text on ${share} of ${counted}`,
    tokens: `the same next token at ${share} of ${counted}, and ${describeDivergence(divergence)}`,
    tags: `the same tag on ${share} of ${counted}`,
    spans: `the same best span for ${share} of ${counted}`,
    words: `${share} of ${counted} of FP32's transcripts kept (one minus the word error rate)`,
    speech: `${formatDb(spectralDistance)} between the spectrograms, aligned in time, and ${share} of ${counted} within ${MAX_FRAME_DISTANCE_DB} dB`,
  }[kind];
  if (!hasEnoughPredictions(figures)) return `${found}: too few to judge`;
  if (doubt) return `${found}, but ${doubt}, so nothing was at stake`;
  return interval ? `${found} (likely ${Math.floor(interval[0])} to ${Math.ceil(interval[1])} %)` : found;
}

/** As "4 to 7, 9". A long list gives only its ends. */
export function describeColumns(columns: readonly number[]): string {
  const firsts = columns.filter((column) => !columns.includes(column - 1));
  const lasts = columns.filter((column) => !columns.includes(column + 1));
  if (firsts.length > MOST_NAMED) return `${columns.length} columns from ${columns[0]} to ${columns.at(-1)}`;
  const runs = firsts.map((first, at) => (first === lasts[at] ? first : `${first} to ${lasts[at]}`));
  return `column${columns.length > 1 ? 's' : ''} ${runs.join(', ')}`;
}

export function describeOutputSlice({ output, columns }: Pick<UncoveredOutput, 'output' | 'columns'>): string {
  return columns ? `"${output}" (${describeColumns(columns)})` : `"${output}"`;
}

/** Explains why a minimum agreement failed on an output that the agreement does not cover. */
export function describeViolation({ field: part, sqnr, requiredSqnr }: BoundViolation): string {
  return `${describeOutputSlice(part)}, which the agreement does not cover, has ${formatDb(sqnr)} SQNR and needs ${formatDb(requiredSqnr)}`;
}

/** For a minimum of agreement that was met on answers that do not show it to hold. */
export function describeWeakEvidence({ each }: AgreementSummary, minimum: number): string | undefined {
  const counted = each.filter(({ agreement }) => agreement !== null);
  const fewest = Math.min(...counted.map((figures) => figures.count));
  if (!hasEnoughPredictions({ count: fewest }))
    return `on only ${formatCount(fewest, 'answer')}, which are too few to judge`;
  const doubt = counted.find((figures) => figures.doubt)?.doubt;
  const least = Math.min(...counted.map(({ interval }) => interval?.[0] ?? 100));
  return doubt ?? (least < minimum ? `the samples are too few to show more than ${Math.floor(least)} %` : undefined);
}

function describeParts(parts: readonly UncoveredOutput[]): string {
  const more = parts.length > MOST_NAMED ? ` and ${parts.length - MOST_NAMED} more` : '';
  const figures = parts.flatMap(({ sqnr }) => sqnr ?? []);
  const error = figures.length
    ? `at ${formatDb(Math.min(...figures))}${parts.length > 1 ? ' or more' : ''}`
    : 'always empty';
  return `${parts.slice(0, MOST_NAMED).map(describeOutputSlice).join(', ')}${more}, ${error}`;
}

/** The figures that open a summary, which must be true by themselves. Nothing where there is no answer and nothing is broken. */
export function describeHeadline({ answers, unearned }: Fidelity): string | undefined {
  if (unearned) return `not judged, since ${unearned}`;
  const found = describeAgreement(answers);
  const broken = findBrokenOutput(answers);
  if (broken) return [`BROKEN: ${describeParts([broken])}`, found].filter(Boolean).join('. Apart from that, ');
  const unknown = answers.uncounted.filter(({ meaning }) => meaning === 'unknown');
  return found && unknown.length ? `${found}. That leaves out ${describeParts(unknown)}` : found;
}

/** The headline, or the worst SQNR where there is no task metric, and then which samples it was measured on. */
export function describeHeadlineWithSamples(fidelity: Fidelity | (Fidelity & SampleOrigin)): string {
  const sqnrs = selectMeasuredOutputs(fidelity.outputs).map(({ sqnr, worstTenth = sqnr }) =>
    Math.min(sqnr, worstTenth),
  );
  const figures =
    describeHeadline(fidelity) ?? (sqnrs.length ? `${formatDb(Math.min(...sqnrs))} SQNR` : 'no output to compare');
  // `validate` cannot know which samples calibrated a model, and a synthetic sample gives no figures.
  if (!('on' in fidelity) || fidelity.on === SYNTHETIC) return figures;
  return `${figures}. Measured on ${describeSamples(fidelity)}`;
}

const subjectOf = ({ outputs: [name] }: { outputs: string[] }): string => (name ? `"${name}"` : 'both towers');

/** The headline, the other answers, and how sure their kinds are. `flag` is the one that takes more samples. */
export function describeAgreementLines(fidelity: Fidelity, flag: string): string[] {
  const { answers } = fidelity;
  const first = describeHeadlineWithSamples(fidelity);
  if (fidelity.unearned) return [first];
  if (!answers.each.length)
    return [
      first,
      'No agreement is given, since the outputs are of no known kind. If they have one, name it with --task',
    ];
  const [worst, ...rest] = answers.each;
  const others = rest.slice(0, MOST_NAMED).map((figures) => `${subjectOf(figures)}: ${describeAgreement(figures)}`);
  const states = answers.uncounted.filter(({ meaning, sqnr }) => meaning === 'state' && sqnr !== null);
  return [
    first,
    ...(rest.length
      ? [`That is ${subjectOf(worst)}, the worst of ${formatCount(answers.each.length, 'answer')}`, ...others]
      : []),
    ...(states.length ? [`The state is judged by its own error: ${describeParts(states)}`] : []),
    ...(answers.each.some(({ guessed }) => guessed)
      ? ['The kind of answer is a guess from shapes and values. If it is wrong, name it with --task']
      : []),
    ...(needsMorePredictions(answers) ? [`To judge, give more samples with answers in them to ${flag}`] : []),
  ];
}
