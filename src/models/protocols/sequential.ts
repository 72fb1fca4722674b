import type { Feed } from '../../backends/runtime/session.js';
import { datasetFromFeeds } from '../../data/dataset.js';
import { type LoadedPart, type ModelCaller, SINGLE_CALL } from '../../evaluation/fidelity/baseline.js';
import { createSchemaFromHeads } from '../../evaluation/output-schema/output-schema.js';
import { getPartName, type Model } from '../read-folder.js';
import type { MatrixSensitivity, Protocol, SensitivityRequest } from './protocol.js';
import { tracePartInputs } from './trace.js';

/** Enough samples to work out what the outputs mean. */
const FOR_MEANING = 8;

/** The name of one part's input or output, where other parts may have the same. */
export const qualifyWithPart = (part: string, name: string): string => `${part}/${name}`;

function callerInTurn(names: readonly string[], parts: readonly LoadedPart[]): ModelCaller {
  const isGiven = (name: string, { graph }: LoadedPart): boolean => graph.outputs.some((own) => own.name === name);
  return async ({ feed }) => {
    const [handedOn, outputs]: Feed[] = [{}, {}];
    for (const [at, { graph, runner }] of parts.entries()) {
      const inputs: Feed = {};
      for (const { name } of graph.inputs) {
        const given = feed[qualifyWithPart(names[at], name)] ?? feed[name];
        inputs[name] = given ?? handedOn[name];
        if (!given) delete outputs[name];
      }
      for (const [name, tensor] of Object.entries(await runner.run(inputs))) {
        const isShared = parts.filter((part) => isGiven(name, part)).length > 1;
        handedOn[name] = tensor;
        outputs[isShared ? qualifyWithPart(names[at], name) : name] = tensor;
      }
    }
    return outputs;
  };
}

/** One part of several is surveyed by its own outputs, as plain numbers. */
async function surveyEach(
  protocol: Protocol,
  { graphs, graphsToAnalyze: wanted, data, analyze, job }: SensitivityRequest,
): Promise<MatrixSensitivity[]> {
  const trace = await tracePartInputs(protocol, graphs, data);
  const all: MatrixSensitivity[] = [];
  for (const graph of wanted) {
    const calls = datasetFromFeeds(trace[graphs.indexOf(graph)], job);
    all.push(
      ...(await analyze(graph, { data: calls, fp32Nanoseconds: Infinity, schema: createSchemaFromHeads(), job })).uses,
    );
  }
  return all;
}

/**
 * Each sample calls each part once, in order. A part reads the sample, and else the results of the parts before it. What
 * is handed on so is no output of the model.
 */
export async function createSequentialProtocol(model: Model): Promise<Protocol> {
  const names = model.parts.map((part) => getPartName(model, part));
  const isAlone = names.length === 1;
  const callerOf = (parts: readonly LoadedPart[]): ModelCaller =>
    isAlone ? ({ feed }) => parts[0].runner.run(feed) : callerInTurn(names, parts);
  const protocol: Protocol = {
    createCaller: isAlone ? SINGLE_CALL.createCaller : callerOf,
    createCalibrationRunner: callerOf,
    selectTimingSample: (data) => data.first(),
    async createPhases(parts, sample) {
      const call = callerOf(parts);
      return [{ name: 'call', call: () => call(sample), weight: 1 }];
    },
    async measureSensitivities(survey) {
      if (!isAlone) return surveyEach(protocol, survey);
      const { graphs, data, baseline, analyze, job } = survey;
      const use = await baseline.getSchema(data.take(FOR_MEANING));
      return (await analyze(graphs[0], { data, fp32Nanoseconds: Infinity, schema: use, baseline, job })).uses;
    },
  };
  return protocol;
}
