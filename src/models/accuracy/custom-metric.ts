/** Measures accuracy with the user's own `metric` function, to which it hands a function that runs the model. */

import type { NamedTensors } from '../../backends/runtime/session.js';
import { withSessions } from '../../backends/runtime/session.js';
import { adaptToProvider } from '../../backends/runtime/simulate-fp16.js';
import type { Inputs, Metric, RunModel } from '../../common/api/options.js';
import { KenosisError } from '../../common/errors.js';
import { once } from '../../common/once.js';
import { readCallerTensor } from '../../data/arrays/spool.js';
import { convertTensor, createSideInputFeed, inputType } from '../../data/inputs.js';
import { createAccuracy } from '../../evaluation/accuracy/accuracy.js';
import { argmax } from '../../evaluation/tasks/columns.js';
import type { Graph } from '../../ir/graph/graph.js';
import { asFloats } from '../../ir/graph/tensor.js';
import { startsGeneration } from '../families/text-generator.js';
import { buildGenerationFeed } from '../protocols/generation/calls.js';
import { type GenerationConfig, readGenerationConfig } from '../protocols/generation/generation-config.js';
import { TOKENS_INPUT } from '../protocols/generation/generation-protocol.js';
import { hasKvCache } from '../protocols/generation/greedy-generator.js';
import { getGraphs } from '../read-folder.js';
import type { AccuracyCandidate, AccuracyContext, AccuracyMetric } from './accuracy-metric.js';

const FEED_DESCRIPTION = 'The feed that `metric` passed to `run`';

interface CustomMetricContext extends AccuracyContext {
  /** Returns a decoder's generation config, which is read from its folder on first use. */
  getGenerationConfig(): GenerationConfig;
}

/** Returns the index of the first graph that takes the most of a feed's tensors. */
function selectGraph(graphs: readonly Graph[], feed: Inputs): number {
  return argmax(graphs.map(({ inputs }) => inputs.filter(({ name }) => name in feed).length));
}

/** Converts a feed to a graph's input types, and adds the inputs that it may leave out. */
function completeFeed(
  feed: Inputs,
  graph: Graph,
  { options, samples, getGenerationConfig }: CustomMetricContext,
): NamedTensors {
  const fixedValues = Object.entries({ ...samples?.data.sideInputs, ...options.inputs }).filter(([name]) =>
    graph.inputs.some((input) => input.name === name),
  );
  const tensors = createSideInputFeed(graph, Object.fromEntries(fixedValues));
  const isPrefill = hasKvCache(graph) && TOKENS_INPUT in feed && startsGeneration(Object.keys(feed));
  for (const input of graph.inputs) {
    if (!(input.name in feed) && (isPrefill || input.name in tensors)) continue;
    const tensor = readCallerTensor(FEED_DESCRIPTION, feed, input);
    tensors[input.name] = convertTensor(tensor, inputType(input)) ?? tensor;
  }
  if (!isPrefill || !tensors[TOKENS_INPUT]) return tensors;

  const { cacheSizes } = getGenerationConfig();
  return buildGenerationFeed(graph, {
    tokens: [...asFloats(tensors[TOKENS_INPUT])],
    pastLength: 0,
    cache: new Map(),
    encoderOutput: Object.values(tensors).find(({ type, dims }) => type.startsWith('float') && dims.length === 3),
    config: { cacheSizes, constantInputs: tensors },
  });
}

/** Calls the user's metric on one model. */
function score(
  metric: Metric,
  { graphs, provider }: Omit<AccuracyCandidate, 'compare'>,
  context: CustomMetricContext,
): Promise<number> {
  const { model, job } = context;
  const fp32Graphs = getGraphs(model);
  return withSessions(adaptToProvider(graphs, fp32Graphs, provider).graphs, { provider }, async (sessions) => {
    const run: RunModel = async (feed) => {
      await job.reportProgress('Running your metric');
      const index = selectGraph(fp32Graphs, Object(feed));
      return sessions[index].run(completeFeed(Object(feed), fp32Graphs[index], context));
    };
    const value = await job.callUserCode('The `metric` function', () => metric(run));
    // A broken model may score NaN, which is then worse than any number.
    if (typeof value === 'number') return Number.isNaN(value) ? -Infinity : value;
    throw new KenosisError(
      'invalid-option',
      `The \`metric\` function returned a value of type ${typeof value}. Return one number, for which higher is better.`,
    );
  });
}

/**
 * Scores FP32, and returns the metric.
 *
 * @throws KenosisError If the function fails on FP32, or does not return a finite number for it.
 */
export async function createCustomMetric(metric: Metric, accuracyContext: AccuracyContext): Promise<AccuracyMetric> {
  const { model, options } = accuracyContext;
  const context = { ...accuracyContext, getGenerationConfig: once(() => readGenerationConfig(model, options)) };
  const fp32 = await score(metric, { graphs: getGraphs(model) }, context);
  if (!Number.isFinite(fp32))
    throw new KenosisError(
      'invalid-option',
      'The `metric` function returned NaN or infinity for FP32. Return a finite number.',
    );
  return {
    measure: async (candidate) => ({
      accuracy: createAccuracy('custom', fp32, await score(metric, candidate, context)),
    }),
  };
}
