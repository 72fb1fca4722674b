/**
 * Sensitivity analysis: measures how much noise in each channel of a tensor changes a model's outputs.
 *
 * Small noise n in a tensor changes the outputs by J·n, where J is the Jacobian. So a channel's *sensitivity* is the
 * squared norm of its columns of J. Hutchinson's stochastic trace estimator (Hutchinson, 1989) gives that for all
 * tensors at once: backpropagate random signs from the outputs, and sum the squares of the gradients that arrive.
 *
 * The backward pass is built as an ONNX graph and runs on ONNX Runtime, once for each of a few samples.
 */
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
import { toExampleOutputs } from '../../../evaluation/fidelity/example-outputs.js';
import type { OutputSchema } from '../../../evaluation/output-schema/output-schema.js';
import type { ExampleOutputs } from '../../../evaluation/tasks/task.js';
import { observedElementCount } from '../../../ir/graph/dims.js';
import type { Graph } from '../../../ir/graph/graph.js';
import type { Node, Value } from '../../../ir/graph/node.js';
import { countWeightBytes } from '../../../ir/onnx/write.js';
import { WEIGHTED_OPS } from '../../../ir/operators.js';
import { findDurationRoundings } from '../../../ir/shapes/durations.js';
import { findTensorToObserve } from '../../observers/calibration-ranges.js';
import { orderObserverNodesEarly } from '../../observers/run-observers.js';
import { SENSITIVITY_ANALYSIS } from '../defaults.js';
import { addBackwardPass, canHaveGradient } from './backward-pass.js';
import { fixShapesToFeed } from './fixed-shapes.js';
import { createOutputGradientSampler } from './output-gradients.js';
import { loadSamplesAtCommonSize, repeatShortSample } from './sample-selection.js';
import { type SensitivityMap, SensitivityObserver } from './tensor-sensitivity.js';

const PROGRESS_LABEL = 'Analyzing sensitivity';

/**
 * The largest model that is kept in memory whole, as a chain of sessions that all stay loaded (*sections*). The backward
 * pass keeps every activation in memory, and every weight twice. A larger model runs as *segments*, of which only one is
 * loaded at a time. That is slower.
 */
const IN_MEMORY_LIMITS = { activationValueCount: 2 ** 28, weightBytes: 2 ** 30 };

/** What the analysis needs besides the graph. */
export interface SensitivityInputs {
  /** The samples, of which the analysis takes a few. */
  data: Dataset;
  /** The predicted FP32 inference time of one sample. A slower model is analyzed on fewer samples. */
  fp32Nanoseconds: number;
  /** What the outputs mean, which determines how much an error in each output value counts. */
  schema: OutputSchema;
  /**
   * The original FP32 model, whose cached outputs save a forward pass. Set it only if the analyzed graph computes the
   * same outputs.
   */
  baseline?: Baseline;
  job: Job;
}

/** Returns the number of float activation values that one forward pass produces. */
function countActivationValues(graph: Graph): number {
  const activations = graph.values().filter(({ type, constant }) => type === 'float32' && !constant);
  return sum(activations.map(observedElementCount));
}

/** Returns whether a Sigmoid, a Softmax or an Exp lies between an output and the last layers before it. */
function endsInProbabilities(graph: Graph, outputName: string): boolean {
  const pending = new Set([graph.value(outputName)]);
  for (const { producer } of pending) {
    if (!producer || WEIGHTED_OPS.has(producer.type)) continue;
    if (['Sigmoid', 'Softmax', 'Exp'].includes(producer.type)) return true;
    for (const operand of producer.operands) pending.add(operand);
  }
  return false;
}

/** Returns the FP32 outputs of each sample. The baseline usually has them cached, unless the sample was resized. */
async function computeFloatOutputs(
  model: Graph,
  samples: readonly Sample[],
  { baseline, job }: SensitivityInputs,
): Promise<ExampleOutputs[]> {
  const outputsBySample: ExampleOutputs[] = [];
  // A sectioned session runs a large graph as a chain of smaller ONNX Runtime sessions, which load faster.
  const openSession = (): Promise<OpenRunner> => openSectionedSession(model);
  await withLazySession(openSession, async (session) => {
    for (const sample of samples) {
      // These forward passes are the first half of the progress, and the backward passes are the second.
      await job.reportProgress(PROGRESS_LABEL, outputsBySample.length, 2 * samples.length);
      const outputs = baseline?.getCachedOutputs(sample) ?? (await session.run(sample.feed));
      outputsBySample.push(toExampleOutputs(outputs, sample.feed));
    }
  });
  return outputsBySample;
}

/** A model that has been extended to compute gradient statistics. */
interface InstrumentedGraph {
  /** The forward pass, the backward pass and the observer's nodes. Its only outputs are the observer's. */
  graph: Graph;
  /** The forward and backward passes without the observer's nodes. */
  unobservedGraph: Graph;
  /** For each of the model's outputs, the name of the new input that takes its gradient. */
  gradientInputNames: Map<string, string>;
  observer: SensitivityObserver;
}

/** Adds a backward pass to a copy of the model, and an observer of the named tensors and their gradients. */
function instrumentGraph(
  model: Graph,
  tensorNames: ReadonlySet<string>,
  sampleCount: number,
  schema: OutputSchema,
): InstrumentedGraph {
  const graph = model.clone();
  // `findTensorToObserve` is the tensor itself, except that a ReLU's output is measured at the ReLU's input.
  const tensors = [...tensorNames]
    .flatMap((name) => graph.find(name) ?? [])
    .filter((tensor) => canHaveGradient(tensor) && canHaveGradient(findTensorToObserve(tensor)));

  // A KV cache output gets no gradient. An error in the keys and values already reaches the other outputs through
  // attention, so it would be counted twice.
  const isKvCacheOutput = ({ name }: Value): boolean =>
    schema.states.some(({ output, isKvCache }) => isKvCache && output === name);
  const gradientInputs = new Map<Value, Value>();
  for (const output of graph.outputs) {
    if (!canHaveGradient(output) || isKvCacheOutput(output)) continue;
    // The input that seeds the backward pass with this output's gradient. `createValue` makes its name unique.
    const { name } = graph.createValue('seed');
    gradientInputs.set(output, graph.addInput(name, { type: 'float32', dims: [...(output.observedDims ?? [])] }));
  }

  const gradients = addBackwardPass(graph, new Set([...tensors, ...tensors.map(findTensorToObserve)]), gradientInputs);
  const unobservedGraph = graph.clone();
  const observer = new SensitivityObserver(graph, tensors, gradients, sampleCount);
  const observerOutputNames = graph.outputs.slice(model.outputs.length).map(({ name }) => name);
  return {
    graph: graph.extractOutputs(observerOutputNames),
    unobservedGraph,
    gradientInputNames: new Map([...gradientInputs].map(([output, input]) => [output.name, input.name])),
    observer,
  };
}

/**
 * Analyzes a model whose shapes are fixed to those of the samples. A first pass computes the outputs, which set the
 * size of the random gradients. A second pass backpropagates those gradients.
 */
async function measureSensitivities(
  model: Graph,
  samples: readonly Sample[],
  tensorNames: ReadonlySet<string>,
  inputs: SensitivityInputs,
): Promise<SensitivityMap> {
  const { schema, job } = inputs;
  const outputsBySample = await computeFloatOutputs(model, samples, inputs);
  const { graph, unobservedGraph, gradientInputNames, observer } = instrumentGraph(
    model,
    tensorNames,
    samples.length,
    schema,
  );
  if (observer.isEmpty) return new Map();

  const sampleOutputGradients = createOutputGradientSampler(outputsBySample, [...gradientInputNames.keys()], {
    canBeProbability: (name) => endsInProbabilities(model, name),
    schema,
  });
  const runBackwardPasses = async (session: Pick<Session, 'run'>): Promise<void> => {
    for (const [index, { feed }] of samples.entries()) {
      await job.reportProgress(PROGRESS_LABEL, samples.length + index, 2 * samples.length);
      const outputGradients = sampleOutputGradients(index);
      const gradientFeed = Object.fromEntries(
        [...gradientInputNames].map(([outputName, inputName]) => [inputName, outputGradients[outputName]]),
      );
      observer.observe(await session.run({ ...feed, ...gradientFeed }));
    }
  };

  // Computing each tensor's statistics as early as possible lets the runtime free it sooner.
  const orderNodes = (observedGraph: Graph): Node[] => orderObserverNodesEarly(observedGraph, unobservedGraph);
  const fitsInMemory =
    countActivationValues(model) <= IN_MEMORY_LIMITS.activationValueCount &&
    countWeightBytes(model) <= IN_MEMORY_LIMITS.weightBytes;
  if (fitsInMemory) await withSectionedSession(graph, runBackwardPasses, orderNodes);
  else await runBackwardPasses(createSegmentedRunner(graph, orderNodes));
  return observer.results();
}

/**
 * Analyzes a graph on samples that are cropped to `cropFraction` of their values, except that a text-to-speech model
 * repeats one short sample. Returns undefined if the graph does not run at that size.
 */
async function analyzeAtCropFraction(
  graph: Graph,
  tensorNames: ReadonlySet<string>,
  cropFraction: number,
  inputs: SensitivityInputs,
): Promise<SensitivityMap | undefined> {
  const { minSamples, maxSamples, fp32TimeLimitNanoseconds } = SENSITIVITY_ANALYSIS;
  const affordableSamples = Math.round(fp32TimeLimitNanoseconds / (cropFraction * inputs.fp32Nanoseconds));
  const data = inputs.data.subsample(Math.max(minSamples, Math.min(maxSamples, affordableSamples)));

  // Fixing a text-to-speech model's shapes freezes its phoneme durations, which then suit only one text.
  const predictsDurations = findDurationRoundings(graph).length > 0;
  const samples = await (predictsDurations ? repeatShortSample(data) : loadSamplesAtCommonSize(data, cropFraction));
  if (!samples.length) return undefined;
  const fixedGraph = await ignoreRuntimeFailure(fixShapesToFeed(graph, samples[0].feed));
  return fixedGraph && ignoreRuntimeFailure(measureSensitivities(fixedGraph, samples, tensorNames, inputs));
}

/**
 * Measures the per-channel sensitivity and range of the named tensors.
 *
 * @returns The results by tensor name. The map is empty if the model cannot run with all samples at one size.
 */
export async function analyzeSensitivity(
  graph: Graph,
  tensorNames: ReadonlySet<string>,
  inputs: SensitivityInputs,
): Promise<SensitivityMap> {
  // A model with many activation values is first tried on cropped samples. That includes a model that declares fixed
  // input sizes, since many such graphs run at any size and the result is only an estimate.
  const activationValueCount = countActivationValues(graph);
  const { maxUncroppedActivations } = SENSITIVITY_ANALYSIS;
  const cropFractions =
    activationValueCount > maxUncroppedActivations ? [maxUncroppedActivations / activationValueCount, 1] : [1];
  for (const cropFraction of cropFractions) {
    const sensitivities = await analyzeAtCropFraction(graph, tensorNames, cropFraction, inputs);
    if (sensitivities) return sensitivities;
  }
  return new Map();
}
