import type { Choice } from '../../api/choices.js';
import { measuredAt } from '../../calibrate/envelopes.js';
import { type Extremes, ExtremesProbe } from '../../calibrate/extremes.js';
import { probesEarly } from '../../calibrate/gather.js';
import type { Dataset } from '../../data/dataset.js';
import { channelsOf, seenSize } from '../../graph/dims.js';
import type { Graph } from '../../graph/graph.js';
import type { Value } from '../../graph/node.js';
import { asFloats } from '../../graph/tensor.js';
import { recognizeTask } from '../../measure/answers/recognize.js';
import type { Example } from '../../measure/answers/task.js';
import { asExample } from '../../measure/fidelity/examples.js';
import { weightBytes } from '../../onnx/write.js';
import { liveBounds } from '../../plan/gates.js';
import { noteShapes } from '../../rewrite/observe.js';
import { withSections } from '../../runtime/sections.js';
import { type Feed, type Session, unlessRefused } from '../../runtime/session.js';
import { required } from '../../support/errors.js';
import type { Job } from '../../support/job.js';
import { sum } from '../../support/math.js';
import { clipBounds, WEIGHTED } from '../../targets/operators.js';
import { addBackwardPass, hasGradient } from './backward.js';
import { seedsFor } from './seeds.js';
import { feedsAtOneSize } from './survey-feeds.js';
import type { TokenSurvey } from './token-survey.js';
import { addTokenProbe, tokenSurveyOf } from './token-survey.js';

/** One tensor, channel by channel. */
export interface TensorSurvey {
  low: Float64Array;
  high: Float64Array;
  /** How far the values reach from zero on a typical sample. */
  typical: Float64Array;
  /** What white noise of variance 1 in this channel adds to the outputs' relative error. */
  sensitivity: Float64Array;
  tokens?: TokenSurvey;
}

export interface Surveying {
  data: Dataset;
  /** FP32's predicted time for one sample. */
  nanoseconds: number;
  task?: Choice<'task'>;
  job: Job;
}

export type Survey = ReadonlyMap<string, TensorSurvey>;

/** A run costs several of FP32's. Heavy models get fewer, since their larger tensors average more. */
const SAMPLES = { least: 8, most: 32 };
const WITHIN_NANOSECONDS = 8e8;
/** The backward pass holds every tensor at once. Beyond the first count, a part of each sample is tried first. */
const HELD_VALUES = { usual: 2 ** 26, most: 2 ** 29 };
/** It also holds the weights twice more. */
const MOST_WEIGHT_BYTES = 2 ** 30;

const VARIES_IN_SIZE = new Set(['NonMaxSuppression', 'NonZero', 'Compress', 'Unique']);

/** A copy that takes only the sizes of this feed, so that every shape in it is fixed. */
async function fixedTo(source: Graph, feed: Feed): Promise<Graph> {
  const graph = source.clone();
  for (const input of graph.inputs) {
    input.seen = feed[input.name].dims;
    input.declared = { type: input.declared?.type, dims: [...input.seen] };
  }
  for (const output of graph.outputs)
    output.declared = { type: output.declared?.type, origin: output.type ? undefined : output.declared?.origin };
  for (const value of graph.values()) if (value.producer) value.seen = undefined;
  await noteShapes(graph, feed);
  // An estimate may go by a size that was only seen, unless it depends on the values.
  const varying = new Set<Value>();
  for (const node of graph.nodes()) {
    const varies = VARIES_IN_SIZE.has(node.type) || node.opaque || node.operands.some((x) => varying.has(x));
    for (const value of node.results) {
      if (varies) varying.add(value);
      else value.dims = value.seen ?? value.dims;
    }
  }
  return graph;
}

function heldValues(graph: Graph): number {
  return sum(
    graph
      .values()
      .filter(({ type, constant }) => type === 'float32' && !constant)
      .map(seenSize),
  );
}

function endsInProbabilities(graph: Graph, name: string): boolean {
  const pending = new Set([graph.value(name)]);
  for (const { producer } of pending) {
    if (producer?.type === 'Sigmoid' || producer?.type === 'Softmax' || producer?.type === 'Exp') return true;
    if (producer && !WEIGHTED.has(producer.type)) for (const value of producer.operands) pending.add(value);
  }
  return false;
}

function squaresByChannel(graph: Graph, gradient: Value, x: Value): Value {
  const channels = channelsOf(x);
  const stacked = graph.op('Reshape', [gradient, graph.ints(channels ? [x.seen?.[0] ?? 1, channels, -1] : [1, 1, -1])]);
  const squares = graph.op('ReduceSum', [graph.op('Mul', [stacked, stacked]), graph.ints([2])], { keepdims: 0 });
  return graph.op('ReduceSum', [squares, graph.ints([0])], { keepdims: 0 });
}

async function surveyFeeds(
  model: Graph,
  feeds: readonly Feed[],
  names: ReadonlySet<string>,
  { task, job }: Surveying,
): Promise<Survey> {
  const runs: Example[] = [];
  await withSections(model, async (session) => {
    for (const feed of feeds) {
      await job.step('Surveying', runs.length, 2 * feeds.length);
      runs.push(asExample(await session.run(feed)));
    }
  });

  const graph = model.clone();
  const outputs = graph.outputs.filter(hasGradient);
  const points = [...names]
    .map((name) => graph.value(name))
    .filter((value) => hasGradient(value) && hasGradient(measuredAt(value)));
  const seeds = new Map(
    outputs.map((output) => [
      output,
      graph.addInput(graph.fresh('seed').name, { type: 'float32', dims: [...(output.seen ?? [])] }),
    ]),
  );
  const gradients = addBackwardPass(graph, new Set([...points, ...points.map(measuredAt)]), seeds);
  const unprobed = graph.clone();
  // A rectifier's zeros are exact on any grid, so its result's sensitivity is taken before it.
  const measured = [...new Set(points.map(measuredAt))].filter((value) => gradients.has(value));
  const own = graph.outputs.length;
  const axes = new Map(measured.map((value) => [value.name, channelsOf(value) ? 1 : undefined]));
  const extremes = new ExtremesProbe(graph, axes, [feeds.length]);
  const sums = new Map(
    measured.map((value) => {
      const squares = squaresByChannel(graph, required(gradients.get(value), 'gradient'), value);
      return [value.name, { output: graph.addOutput(squares), total: new Float64Array(channelsOf(value) ?? 1) }];
    }),
  );
  const byRows = new Map(
    points.flatMap((value) => {
      const gradient = gradients.get(value);
      const output = gradient && addTokenProbe(graph, value, gradient);
      return output ? [[value.name, { output, total: new Float64Array(2 + (channelsOf(value) ?? 0)) }]] : [];
    }),
  );
  if (!measured.length) return new Map();

  const seedsOf = seedsFor(
    runs,
    outputs.map(({ name }) => name),
    { isProbable: (name) => endsInProbabilities(model, name), task: recognizeTask(model, runs, task) },
  );
  const measure = async (session: Pick<Session, 'run'>): Promise<void> => {
    for (const [run, feed] of feeds.entries()) {
      await job.step('Surveying', feeds.length + run, 2 * feeds.length);
      const seeded = seedsOf(run);
      const results = await session.run({
        ...feed,
        ...Object.fromEntries([...seeds].map(([output, input]) => [input.name, seeded[output.name]])),
      });
      extremes.take(results, 0);
      for (const { output, total } of [...sums.values(), ...byRows.values()]) {
        for (const [c, squares] of asFloats(results[output]).entries())
          if (Number.isFinite(squares)) total[c] += squares;
      }
    }
  };
  const probed = graph.excerpt(graph.outputs.slice(own).map(({ name }) => name));
  await withSections(probed, measure, (ordered) => probesEarly(ordered, unprobed));

  const peaks = extremes.over();
  const entries = points.flatMap((value): [string, TensorSurvey][] => {
    const found = peaks.get(measuredAt(value).name);
    const sensitivity = sums.get(measuredAt(value).name)?.total;
    const totals = byRows.get(value.name)?.total;
    const tokens = totals && tokenSurveyOf(totals, feeds.length);
    return found && sensitivity ? [[value.name, { ...rangesOf(value, found), sensitivity, tokens }]] : [];
  });
  return new Map(entries);
}

function rangesOf(value: Value, { low, high }: Extremes): Omit<TensorSurvey, 'sensitivity'> {
  const [floor, ceiling] = clipBounds(value.producer) ?? [-Infinity, Infinity];
  const live = liveBounds(value)();
  const within = (x: number | undefined): number =>
    Math.max(floor, live[0], Math.min(ceiling, live[1], Number.isFinite(x) ? Number(x) : 0));
  return {
    low: Float64Array.from(low.channels, ({ sorted }) => within(-sorted[0])),
    high: Float64Array.from(high.channels, ({ sorted }) => within(sorted[0])),
    typical: Float64Array.from(high.channels, ({ mean }, c) => Math.max(within(mean), -within(-low.channels[c].mean))),
  };
}

async function surveyShare(
  graph: Graph,
  names: ReadonlySet<string>,
  share: number,
  surveying: Surveying,
): Promise<Survey | undefined> {
  const affordable = Math.round(WITHIN_NANOSECONDS / (share * surveying.nanoseconds));
  const count = Math.max(SAMPLES.least, Math.min(SAMPLES.most, affordable));
  const feeds = await feedsAtOneSize(surveying.data.take(count), share);
  if (!feeds.length) return undefined;
  const fixed = await unlessRefused(fixedTo(graph, feeds[0]));
  if (!fixed || heldValues(fixed) > HELD_VALUES.most) return undefined;
  return unlessRefused(surveyFeeds(fixed, feeds, names, surveying));
}

/**
 * Measures how much an error in each of these tensors matters, with one backward pass for each of a few samples. It
 * gives nothing where the model is too large for that, or does not run at one size.
 */
export async function survey(graph: Graph, names: ReadonlySet<string>, surveying: Surveying): Promise<Survey> {
  if (weightBytes(graph) > MOST_WEIGHT_BYTES) return new Map();
  const held = heldValues(graph);
  // A part is tried even where the sizes are declared: many such graphs take any, and this is only an estimate.
  const shares = [
    ...(held > HELD_VALUES.usual ? [HELD_VALUES.usual / held] : []),
    ...(held <= HELD_VALUES.most ? [1] : []),
  ];
  for (const share of shares) {
    const surveyed = await surveyShare(graph, names, share, surveying);
    if (surveyed) return surveyed;
  }
  return new Map();
}
