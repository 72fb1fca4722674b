import { measuredAt } from '../../calibrate/envelopes.js';
import { probesEarly } from '../../calibrate/gather.js';
import type { Dataset } from '../../data/dataset.js';
import { seenSize } from '../../graph/dims.js';
import type { Graph } from '../../graph/graph.js';
import type { Value } from '../../graph/node.js';
import type { Example } from '../../measure/answers/kind.js';
import { asExample } from '../../measure/fidelity/examples.js';
import type { Use } from '../../measure/use/use.js';
import { weightBytes } from '../../onnx/write.js';
import { withSections } from '../../runtime/sections.js';
import { type Feed, type Session, unlessRefused } from '../../runtime/session.js';
import type { Job } from '../../support/job.js';
import { sum } from '../../support/math.js';
import { WEIGHTED } from '../../targets/operators.js';
import { addBackwardPass, hasGradient } from './backward.js';
import { feedsAtOneSize } from './feeds.js';
import { fixedTo } from './fixed-sizes.js';
import { seedsFor } from './seeds.js';
import type { Survey } from './tensor-survey.js';
import { SurveyProbe } from './tensor-survey.js';

export interface Surveying {
  data: Dataset;
  /** FP32's predicted time for one sample. */
  nanoseconds: number;
  use: Use;
  job: Job;
}

/** A run costs several of FP32's. Heavy models get fewer, since their larger tensors average more. */
const SAMPLES = { least: 8, most: 32 };
const WITHIN_NANOSECONDS = 8e8;
/** The backward pass holds every tensor at once. Beyond the first count, a part of each sample is tried first. */
const HELD_VALUES = { usual: 2 ** 26, most: 2 ** 29 };
/** It also holds the weights twice more. */
const MOST_WEIGHT_BYTES = 2 ** 30;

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

async function forwardRuns(model: Graph, feeds: readonly Feed[], job: Job): Promise<Example[]> {
  const runs: Example[] = [];
  await withSections(model, async (session) => {
    for (const feed of feeds) {
      await job.step('Surveying', runs.length, 2 * feeds.length);
      runs.push(asExample(await session.run(feed), feed));
    }
  });
  return runs;
}

/** The model with a backward pass and the probes on it. `seeds` names the input that takes each output's gradient. */
function probedGraph(
  model: Graph,
  names: ReadonlySet<string>,
  runs: number,
  { states }: Use,
): { graph: Graph; unprobed: Graph; seeds: Map<string, string>; probe: SurveyProbe } {
  const graph = model.clone();
  const points = [...names]
    .map((name) => graph.value(name))
    .filter((value) => hasGradient(value) && hasGradient(measuredAt(value)));
  const seedFor = (output: Value): Value =>
    graph.addInput(graph.fresh('seed').name, { type: 'float32', dims: [...(output.seen ?? [])] });
  // A cache matters only through the answers, which the same call reads it for.
  const isCache = ({ name }: Value): boolean => states.some(({ output, grows }) => grows && output === name);
  const seeds = new Map(
    graph.outputs
      .filter((output) => hasGradient(output) && !isCache(output))
      .map((output) => [output, seedFor(output)]),
  );
  const gradients = addBackwardPass(graph, new Set([...points, ...points.map(measuredAt)]), seeds);
  const unprobed = graph.clone();
  const probe = new SurveyProbe(graph, points, gradients, runs);
  return {
    graph: graph.excerpt(graph.outputs.slice(model.outputs.length).map(({ name }) => name)),
    unprobed,
    seeds: new Map([...seeds].map(([output, input]) => [output.name, input.name])),
    probe,
  };
}

/** Runs the feeds forward to learn what the outputs hold, and then again, with random gradients sent back from those. */
async function surveyFeeds(
  model: Graph,
  feeds: readonly Feed[],
  names: ReadonlySet<string>,
  { use, job }: Surveying,
): Promise<Survey> {
  const runs = await forwardRuns(model, feeds, job);
  const { graph, unprobed, seeds, probe } = probedGraph(model, names, feeds.length, use);
  if (probe.isEmpty) return new Map();
  const isProbable = (name: string): boolean => endsInProbabilities(model, name);
  const seedsOf = seedsFor(runs, [...seeds.keys()], { isProbable, use });
  const measure = async (session: Pick<Session, 'run'>): Promise<void> => {
    for (const [run, feed] of feeds.entries()) {
      await job.step('Surveying', feeds.length + run, 2 * feeds.length);
      const seeded = seedsOf(run);
      const gradients = Object.fromEntries([...seeds].map(([output, input]) => [input, seeded[output]]));
      probe.take(await session.run({ ...feed, ...gradients }));
    }
  };
  await withSections(graph, measure, (ordered) => probesEarly(ordered, unprobed));
  return probe.survey();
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
