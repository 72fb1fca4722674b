import type { Form, Forms, OneRange, Span } from '../blocks/forms.js';
import { formsOf, withWideSpans } from '../blocks/forms.js';
import type { Sensitivity } from '../blocks/importance.js';
import { errorsByOutput } from '../blocks/importance.js';
import type { Observing, Seen } from '../blocks/rows.js';
import { observe } from '../blocks/rows.js';
import type { Matrix, Stored } from '../blocks/uses.js';
import { ByMatrix, FOUR_BITS, matricesIn, weightsIn } from '../blocks/uses.js';
import { inBlocks } from '../blocks/write-blocks.js';
import { withHalves } from '../emit/store-weights.js';
import type { Graph } from '../graph/graph.js';
import type { Tally } from '../measure/fidelity/tally.js';
import { meetBudget, tooSmall } from '../precision/choice/budget.js';
import type { Upgrade } from '../precision/choice/upgrades.js';
import { byWorth, upgradesWithin } from '../precision/choice/upgrades.js';
import type { Job } from '../support/job.js';
import { roundUp, sum } from '../support/math.js';
import type { Budget } from '../targets/settings.js';
import type { Target } from '../targets/targets.js';

/** Beside four bits, the error of eight hardly depends on their blocks. */
const SIZES = { narrow: FOUR_BITS, wide: { bits: 8, block: 64 } } as const;
const LEFT_BY_EIGHT_BITS = 4 ** -4;
/**
 * The matrices with the most error for a weight get eight bits, until they hold this share of the weights, or have less
 * than this share of the mean error. Both are a preference. A third held three quarters of the error in distilgpt2 and SmolLM2.
 */
const WIDENED = { share: 1 / 3, ofMeanError: 0.5 };
/** A widened layer may get back a small part of its error, a preference, unless it ever reads one token alone. */
export const FOR_WIDENED: OneRange = { leastRows: 2, mostNoise: 1 / 8 };
/** Without a survey, a table counts for this many times as much as a layer.  */
const TABLE_ERROR = 4;

/** A model in use on its samples. */
export interface Workload {
  exercise: Observing['exercise'];
  /** It may rest on what `exercise` saw. */
  survey(withEncoder: boolean): Promise<Sensitivity[]>;
  /** On samples that calibration did not use. */
  judge(graphs: readonly Graph[]): Promise<Tally>;
}

export interface Narrowing {
  name: string;
  target: Target;
  /** Without it, the weights are rounded plainly. */
  workload?: Workload;
  /** The first graph, where that is quantized already. */
  encoder?: Graph;
  budget?: Budget;
  maxBytes?: number;
  /** Of the model as it would be written. */
  bytesOf(graphs: readonly Graph[]): number;
  job: Job;
}

type Widening = Upgrade & Span & Stored;

/** The rows of a vocabulary differ most of all in how much they matter, so a large matrix is weighed in spans of outputs. */
const SPANS = { ofMatrixAbove: 1 / 8, leastOutputs: 4096, most: 16, multiple: 64 };

function spansOf({ tensor, outputs }: Matrix, allWeights: number): Span[] {
  const count = tensor.size > SPANS.ofMatrixAbove * allWeights && outputs >= SPANS.leastOutputs ? SPANS.most : 1;
  const length = roundUp(outputs / count, SPANS.multiple);
  return Array.from({ length: Math.ceil(outputs / length) }, (_, at) => ({
    from: at * length,
    to: Math.min(outputs, (at + 1) * length),
  }));
}

const bytesIn = (all: readonly Upgrade[]): number => sum(all.map(({ bytes }) => bytes));
const errorIn = (all: readonly Upgrade[]): number => sum(all.map(({ error }) => error));

function ruinedByFourBits(all: readonly Widening[]): Widening[] {
  const least = (WIDENED.ofMeanError * errorIn(all)) / bytesIn(all);
  const order = byWorth(all).filter(({ bytes, error }) => error / bytes > least);
  return order.filter((_, at) => bytesIn(order.slice(0, at)) < WIDENED.share * bytesIn(all));
}

/** What eight bits would cost and gain for each matrix. One that the survey missed is usual, unless it is a table. */
function wideningsOf(matrices: readonly Stored[], narrow: Forms, sensitivities: readonly Sensitivity[]): Widening[] {
  const uses = new ByMatrix<Sensitivity[]>();
  for (const use of sensitivities) uses.set(use.matrix, [...(uses.get(use.matrix) ?? []), use]);
  const allWeights = weightsIn(matrices);
  const weighed = matrices.flatMap((stored) => {
    const { matrix } = stored;
    const residue = narrow.get(matrix)?.stretches[0].residue;
    const errors = residue && errorsByOutput(residue, uses.get(matrix));
    return spansOf(matrix, allWeights).map(({ from, to }) => ({
      ...stored,
      from,
      to,
      bytes: ((to - from) * matrix.inputs) / 2,
      error: errors && sum([...errors.subarray(from, to)]),
    }));
  });
  const known = weighed.flatMap(({ error, bytes }) => (error === undefined ? [] : { error, bytes }));
  const usual = errorIn(known) / bytesIn(known) || 1;
  return weighed.map(({ error, ...rest }) => ({
    ...rest,
    error: error ?? usual * rest.bytes * (rest.isTable ? TABLE_ERROR : 1),
  }));
}

function logWidenings(all: readonly Widening[], job: Job): void {
  const total = errorIn(all);
  for (const { matrix, from, to, bytes, error } of byWorth(all))
    job.log(
      `In four bits, ${matrix.name}[${from}:${to}] saves ${bytes} bytes and has ${((100 * error) / total).toFixed(2)} % of the error`,
    );
}

async function widenedForms(
  matrices: readonly Stored[],
  widened: readonly Widening[],
  { narrow, seen, oneRange, job }: { narrow: Forms; seen?: Seen; oneRange?: OneRange; job: Job },
): Promise<Forms> {
  const spansIn = (stored: Stored): Span[] => widened.filter(({ matrix }) => matrix === stored.matrix);
  const isWhole = (stored: Stored): boolean =>
    sum(spansIn(stored).map(({ from, to }) => to - from)) === stored.matrix.outputs;
  const forms = await formsOf(matrices.filter(isWhole), { ...SIZES.wide, oneRange }, seen, job);
  for (const stored of matrices.filter((own) => spansIn(own).length && !isWhole(own))) {
    const form = narrow.get(stored.matrix);
    if (form) forms.set(stored.matrix, await withWideSpans(stored, form, spansIn(stored)));
  }
  return forms;
}

/** The most faithful model that fits. Steps before a layer differ between its forms, so a first try may be a little large. */
async function withinSize(
  all: readonly Widening[],
  build: (wide: readonly Widening[]) => Promise<Graph[]>,
  maxBytes: number,
  { name, bytesOf }: Narrowing,
): Promise<Graph[]> {
  const smallest = bytesOf(await build([]));
  if (smallest > maxBytes) throw tooSmall(name, maxBytes, smallest);
  for (let room = maxBytes - smallest; ; ) {
    const wide = upgradesWithin(all, room);
    const graphs = await build(wide);
    const excess = bytesOf(graphs) - maxBytes;
    if (excess <= 0) return graphs;
    room = bytesIn(wide) - excess;
  }
}

/**
 * The graphs in blocks of four bits, with eight for some matrices:
 * 1. Under a size, for those that take the most error away.
 * 2. Otherwise for those that four bits would ruin, and under a budget for as many more as it needs.
 */
export async function inFewerBits(graphs: readonly Graph[], narrowing: Narrowing): Promise<Graph[]> {
  const { name, workload, encoder, budget, maxBytes, job } = narrowing;
  const matrices = matricesIn(graphs.slice(encoder ? 1 : 0));
  job.enter('calibrate');
  const seen = workload && (await observe(graphs, { matrices, withMoments: true, exercise: workload.exercise }));
  job.enter('choose');
  const sensitivities = (await workload?.survey(!encoder)) ?? [];
  if (workload && !sensitivities.length)
    job.warn(`${name} could not be surveyed, so its tables get eight bits and its layers four.`);
  job.enter('refine');
  const narrow = await formsOf(matrices, SIZES.narrow, seen, job);
  const all = wideningsOf(matrices, narrow, sensitivities);
  logWidenings(all, job);
  // One range trades a little fidelity for speed, which neither a size nor a budget asks for.
  const wantsSpeed = maxBytes === undefined && !budget && narrowing.target.blocks !== 'restored';
  const oneRange = wantsSpeed ? FOR_WIDENED : undefined;
  const build = async (widened: readonly Widening[]): Promise<Graph[]> => {
    const wide = await widenedForms(matrices, widened, { narrow, seen, oneRange, job });
    const formOf = (matrix: Matrix): Form | undefined => wide.get(matrix) ?? narrow.get(matrix);
    return graphs.map((graph, at) => (!at && encoder) || withHalves(inBlocks(graph, formOf, narrowing.target)));
  };

  // 1. A size
  if (maxBytes !== undefined) return withinSize(all, build, maxBytes, narrowing);

  // 2. The ruined
  const ruined = sensitivities.length ? ruinedByFourBits(all) : all.filter(({ isTable }) => isTable);
  if (!budget || !workload) return build(ruined);
  const others = byWorth(all.filter((widening) => !ruined.includes(widening)));
  const plans = Array.from({ length: others.length + 1 }, (_, more) => ({
    wide: [...ruined, ...others.slice(0, more)],
    error: errorIn(others.slice(more)) + LEFT_BY_EIGHT_BITS * errorIn(all),
  }));
  const judge = async (built: Graph[]): Promise<Tally[]> => [await workload.judge(built)];
  return meetBudget({ name, budget, plans, limit: 'even in eight bits', build: ({ wide }) => build(wide), judge, job });
}
