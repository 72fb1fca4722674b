import { openSectionedSession, withSectionedSession } from '../../../backends/runtime/sections.js';
import { createSegmentedRunner } from '../../../backends/runtime/segments.js';
import {
  ignoreRuntimeFailure,
  type OpenRunner,
  type Session,
  withLazySession,
} from '../../../backends/runtime/session.js';
import type { Job } from '../../../common/job.js';
import { sum } from '../../../common/math.js';
import type { Dataset, Sample } from '../../../data/dataset.js';
import type { Baseline } from '../../../evaluation/fidelity/baseline.js';
import { toExample } from '../../../evaluation/fidelity/examples.js';
import type { OutputSchema } from '../../../evaluation/output-schema/output-schema.js';
import type { Example } from '../../../evaluation/tasks/task.js';
import { sampleElementCount } from '../../../ir/graph/dims.js';
import type { Graph } from '../../../ir/graph/graph.js';
import type { Node, Value } from '../../../ir/graph/node.js';
import { countWeightBytes } from '../../../ir/onnx/write.js';
import { WEIGHTED_OPS } from '../../../ir/operators.js';
import { findDurationRoundings } from '../../../ir/shapes/durations.js';
import { findObservedTensor } from '../../observers/calibration-ranges.js';
import { orderObserverNodesEarly } from '../../observers/run-observers.js';
import { addBackwardPass, hasGradient } from './backward-pass.js';
import { fixShapesToFeed } from './fixed-shapes.js';
import { createOutputGradientSampler } from './output-gradients.js';
import { loadSamplesAtCommonSize, repeatShortSample } from './sample-selection.js';
import { type SensitivityMap, SensitivityObserver } from './tensor-sensitivity.js';

export interface SensitivityInputs {
  data: Dataset;
  /** FP32's predicted time for one sample. */
  fp32Nanoseconds: number;
  schema: OutputSchema;
  baseline?: Baseline;
  job: Job;
}

/** A run costs several of FP32's. Heavy models get fewer, since their larger tensors average more. */
/** Errors have heavy tails. With half as many samples, a detector's plan missed its worst layers and lost a decibel. */
const SAMPLES = { least: 8, most: 32 };
const WITHIN_NANOSECONDS = 8e8;
/** The backward pass holds every tensor at once. Beyond this many values, a part of each sample is tried first. */
const USUAL_VALUES = 2 ** 26;
/** It holds the weights twice. Beyond either of these it runs a segment at a time, which is slower. */
const AT_ONCE = { values: 2 ** 28, weightBytes: 2 ** 30 };

function heldValues(graph: Graph): number {
  const activations = graph.values().filter(({ type, constant }) => type === 'float32' && !constant);
  return sum(activations.map(sampleElementCount));
}

function endsInProbabilities(graph: Graph, name: string): boolean {
  const pending = new Set([graph.value(name)]);
  for (const { producer } of pending) {
    if (producer?.type === 'Sigmoid' || producer?.type === 'Softmax' || producer?.type === 'Exp') return true;
    if (producer && !WEIGHTED_OPS.has(producer.type)) for (const value of producer.operands) pending.add(value);
  }
  return false;
}

/** A sample that kept its size has FP32's outputs already, as a rule. */
async function forwardRuns(
  model: Graph,
  samples: readonly Sample[],
  { baseline, job }: SensitivityInputs,
): Promise<Example[]> {
  const runs: Example[] = [];
  const open = (): Promise<OpenRunner> => openSectionedSession(model);
  await withLazySession(open, async (session) => {
    for (const sample of samples) {
      await job.reportProgress('Surveying', runs.length, 2 * samples.length);
      runs.push(toExample(baseline?.getCachedOutputs(sample) ?? (await session.run(sample.feed)), sample.feed));
    }
  });
  return runs;
}

/** The model with a backward pass and the probes on it. `seeds` names the input that takes each output's gradient. */
function probedGraph(
  model: Graph,
  names: ReadonlySet<string>,
  runs: number,
  { states }: OutputSchema,
): { graph: Graph; unprobed: Graph; seeds: Map<string, string>; probe: SensitivityObserver } {
  const graph = model.clone();
  const points = [...names]
    .flatMap((name) => graph.find(name) ?? [])
    .filter((value) => hasGradient(value) && hasGradient(findObservedTensor(value)));
  const seedFor = (output: Value): Value =>
    graph.addInput(graph.createValue('seed').name, { type: 'float32', dims: [...(output.sampleDims ?? [])] });
  // A cache matters only through the answers, which the same call reads it for.
  const isCache = ({ name }: Value): boolean => states.some(({ output, isKvCache: grows }) => grows && output === name);
  const seeds = new Map(
    graph.outputs
      .filter((output) => hasGradient(output) && !isCache(output))
      .map((output) => [output, seedFor(output)]),
  );
  const gradients = addBackwardPass(graph, new Set([...points, ...points.map(findObservedTensor)]), seeds);
  const unprobed = graph.clone();
  const probe = new SensitivityObserver(graph, points, gradients, runs);
  return {
    graph: graph.extractOutputs(graph.outputs.slice(model.outputs.length).map(({ name }) => name)),
    unprobed,
    seeds: new Map([...seeds].map(([output, input]) => [output.name, input.name])),
    probe,
  };
}

/** Runs the feeds forward to learn what the outputs hold, and then again, with random gradients sent back from those. */
async function surveyFeeds(
  model: Graph,
  samples: readonly Sample[],
  names: ReadonlySet<string>,
  surveyInputs: SensitivityInputs,
): Promise<SensitivityMap> {
  const { schema: use, job } = surveyInputs;
  const feeds = samples.map(({ feed }) => feed);
  const runs = await forwardRuns(model, samples, surveyInputs);
  const { graph, unprobed, seeds, probe } = probedGraph(model, names, feeds.length, use);
  if (probe.isEmpty) return new Map();
  const isProbable = (name: string): boolean => endsInProbabilities(model, name);
  const seedsOf = createOutputGradientSampler(runs, [...seeds.keys()], { isProbable, use });
  const measure = async (session: Pick<Session, 'run'>): Promise<void> => {
    for (const [run, feed] of feeds.entries()) {
      await job.reportProgress('Surveying', feeds.length + run, 2 * feeds.length);
      const seeded = seedsOf(run);
      const gradients = Object.fromEntries([...seeds].map(([output, input]) => [input, seeded[output]]));
      probe.take(await session.run({ ...feed, ...gradients }));
    }
  };
  const orderOf = (ordered: Graph): Node[] => orderObserverNodesEarly(ordered, unprobed);
  const fits = heldValues(model) <= AT_ONCE.values && countWeightBytes(model) <= AT_ONCE.weightBytes;
  await (fits ? withSectionedSession(graph, measure, orderOf) : measure(createSegmentedRunner(graph, orderOf)));
  return probe.results();
}

async function surveyShare(
  graph: Graph,
  names: ReadonlySet<string>,
  share: number,
  surveyInputs: SensitivityInputs,
): Promise<SensitivityMap | undefined> {
  const affordable = Math.round(WITHIN_NANOSECONDS / (share * surveyInputs.fp32Nanoseconds));
  const count = Math.max(SAMPLES.least, Math.min(SAMPLES.most, affordable));
  const data = surveyInputs.data.take(count);
  // Durations suit only the text that they were predicted for.
  const samples = await (findDurationRoundings(graph).length
    ? repeatShortSample(data)
    : loadSamplesAtCommonSize(data, share));
  if (!samples.length) return undefined;
  const fixed = await ignoreRuntimeFailure(fixShapesToFeed(graph, samples[0].feed));
  return fixed && ignoreRuntimeFailure(surveyFeeds(fixed, samples, names, surveyInputs));
}

/**
 * Measures how much an error in each of these tensors matters, with one backward pass for each of a few samples. It
 * gives nothing where the model does not run at one size.
 */
export async function analyzeSensitivity(
  graph: Graph,
  names: ReadonlySet<string>,
  surveyInputs: SensitivityInputs,
): Promise<SensitivityMap> {
  const held = heldValues(graph);
  // A part is tried even where the sizes are declared: many such graphs take any, and this is only an estimate.
  const shares = held > USUAL_VALUES ? [USUAL_VALUES / held, 1] : [1];
  for (const share of shares) {
    const surveyed = await surveyShare(graph, names, share, surveyInputs);
    if (surveyed) return surveyed;
  }
  return new Map();
}
