/**
 * The *protocol*, or way of calling a model, for models that do not generate text: each sample calls each graph, or
 * *part*, once and in order. A single graph is the simplest case.
 */

import type { NamedTensors } from '../../backends/runtime/session.js';
import { datasetFromFeeds } from '../../data/dataset.js';
import { type LoadedPart, type ModelCaller, SINGLE_RUN_PROCEDURE } from '../../evaluation/fidelity/baseline.js';
import { createSchemaFromHeads } from '../../evaluation/output-schema/output-schema.js';
import { getPartName, type Model } from '../read-folder.js';
import { SEQUENTIAL } from './defaults.js';
import type { MatrixSensitivity, Protocol, SensitivityRequest } from './protocol.js';
import { tracePartInputs } from './trace.js';

/** Sensitivity analysis takes fewer samples of a slower model, so with this FP32 time it takes its minimum. */
const NANOSECONDS_FOR_FEWEST_SAMPLES = Infinity;

/** Prefixes a tensor's name with its part's, to tell apart the inputs or outputs that several parts name alike. */
export const qualifyWithPart = (partName: string, tensorName: string): string => `${partName}/${tensorName}`;

/**
 * Returns a function that calls several parts in order. Each input comes from the sample, or else from an earlier
 * part's output of the same name. An output that is passed on in that way is not an output of the model.
 */
function createChainedCaller(partNames: readonly string[], parts: readonly LoadedPart[]): ModelCaller {
  const isOutputOfSeveralParts = (name: string): boolean =>
    parts.filter(({ graph }) => graph.outputs.some((output) => output.name === name)).length > 1;
  return async ({ feed }) => {
    const earlierOutputs: NamedTensors = {};
    const modelOutputs: NamedTensors = {};
    for (const [index, { graph, runner }] of parts.entries()) {
      const inputs: NamedTensors = {};
      for (const { name } of graph.inputs) {
        const fromSample = feed[qualifyWithPart(partNames[index], name)] ?? feed[name];
        inputs[name] = fromSample ?? earlierOutputs[name];
        // The input came from an earlier part, so that part's output is only an intermediate result.
        if (!fromSample) delete modelOutputs[name];
      }
      for (const [name, tensor] of Object.entries(await runner.run(inputs))) {
        earlierOutputs[name] = tensor;
        modelOutputs[isOutputOfSeveralParts(name) ? qualifyWithPart(partNames[index], name) : name] = tensor;
      }
    }
    return modelOutputs;
  };
}

/**
 * Measures the sensitivities of each part separately, on the inputs that it receives within the whole model. The error
 * is the plain numerical error of that part's outputs.
 */
async function analyzeEachPart(
  protocol: Protocol,
  { graphs, graphsToAnalyze, data, analyze, job }: SensitivityRequest,
): Promise<MatrixSensitivity[]> {
  const feedsByPart = await tracePartInputs(protocol, graphs, data);
  const sensitivities: MatrixSensitivity[] = [];
  for (const graph of graphsToAnalyze) {
    const partData = datasetFromFeeds(feedsByPart[graphs.indexOf(graph)], job);
    const schemaWithoutTask = createSchemaFromHeads();
    const { matrixSensitivities } = await analyze(graph, {
      data: partData,
      fp32Nanoseconds: NANOSECONDS_FOR_FEWEST_SAMPLES,
      schema: schemaWithoutTask,
      job,
    });
    sensitivities.push(...matrixSensitivities);
  }
  return sensitivities;
}

/**
 * Measures the sensitivities of a single graph. Its output errors are weighted by the *schema*, which says what each
 * output holds, such as class scores. The `baseline` is the original FP32 model.
 */
async function analyzeSingleGraph(request: SensitivityRequest): Promise<MatrixSensitivity[]> {
  const { graphs, data, baseline, analyze, job } = request;
  const schema = await baseline.getSchema(data.subsample(SEQUENTIAL.schemaInferenceSamples));
  const { matrixSensitivities } = await analyze(graphs[0], {
    data,
    fp32Nanoseconds: NANOSECONDS_FOR_FEWEST_SAMPLES,
    schema,
    baseline,
    job,
  });
  return matrixSensitivities;
}

/** Creates the protocol that calls each of a model's parts once, in order. */
export async function createSequentialProtocol(model: Model): Promise<Protocol> {
  const partNames = model.parts.map((part) => getPartName(model, part));
  const isSingleGraph = partNames.length === 1;
  const createStatelessCaller = (parts: readonly LoadedPart[]): ModelCaller =>
    isSingleGraph ? ({ feed }) => parts[0].runner.run(feed) : createChainedCaller(partNames, parts);
  const protocol: Protocol = {
    // `createCaller` serves comparisons with FP32. There, a single graph with recurrent state gets the state that it
    // output for the previous sample.
    createCaller: isSingleGraph ? SINGLE_RUN_PROCEDURE.createCaller : createStatelessCaller,
    // Calibration carries no state from one sample to the next.
    createCalibrationRunner: createStatelessCaller,
    selectTimingSample: (data) => data.first(),
    // A phase is a kind of call that is timed separately. This protocol has one phase, which makes up the whole
    // latency.
    async createPhases(parts, sample) {
      const call = createStatelessCaller(parts);
      return [{ name: 'call', call: () => call(sample), latencyWeight: 1 }];
    },
    measureSensitivities: (request) =>
      isSingleGraph ? analyzeSingleGraph(request) : analyzeEachPart(protocol, request),
  };
  return protocol;
}
