import type { Feed } from '../../../backends/runtime/session.js';
import { meanAndVariance } from '../../../common/math.js';
import { datasetFromFeeds } from '../../../data/dataset.js';
import { createSchemaFromHeads, type OutputSchema } from '../../../evaluation/output-schema/output-schema.js';
import type { Graph } from '../../../ir/graph/graph.js';
import type { Value } from '../../../ir/graph/node.js';
import { kvCacheSuffix } from '../../../ir/graph/states.js';
import { asFloats, Tensor } from '../../../ir/graph/tensor.js';
import { openBodies } from '../../../ir/onnx/bodies.js';
import { liftConstants } from '../../../passes/lift-constants.js';
import { findModelMatrices } from '../../../passes/patterns/weight-matrices.js';
import type { MatrixAnalyzer, MatrixSensitivity, SensitivityRequest } from '../protocol.js';
import { buildGenerationFeed, type GenerationCall } from './calls.js';
import { assignGenerationRoles, findLogitsName } from './greedy-generator.js';

/** A decoder's call on all its tokens at once, and what its encoder read. */
export interface FullSequenceCall {
  call: GenerationCall;
  encoderFeed?: Feed;
}

/** No gradient goes back through an If. So a merged decoder is surveyed as its branch that reads no cache. */
function firstBranch(graph: Graph): Graph | undefined {
  const merger = graph.outputs.find(({ name }) => name === findLogitsName(graph))?.producer;
  if (merger?.op !== 'If') return graph.extractOutputs([findLogitsName(graph)]);
  const isGiven = ({ name, constant }: Value): boolean =>
    constant !== undefined || (kvCacheSuffix(name) === undefined && graph.inputs.includes(graph.value(name)));
  const body = openBodies(graph, merger).find(({ inputs }) => inputs.every(isGiven));
  if (!body) return undefined;
  const logits = body.outputs[merger.outputs.indexOf(graph.value(findLogitsName(graph)))];
  body.origin = graph.origin;
  body.inputs.push(...body.inputs.splice(0).filter(({ constant }) => !constant));
  for (const input of body.inputs) input.declared = graph.value(input.name).declared;
  liftConstants(body);
  return body.extractOutputs([logits.name]);
}

/** The survey takes no empty inputs, and a first call's cache is empty. */
function withEmptyInputsHeld(graph: Graph, feed: Feed): Graph {
  for (const input of graph.inputs.filter(({ name }) => !feed[name].data.length)) {
    const empty = graph.constant(Tensor.of(feed[input.name]));
    for (const reader of [...input.consumers]) reader.replaceInput(input, empty);
  }
  return graph.extractOutputs(graph.outputs.map(({ name }) => name));
}

/** A second decoder holds the same weights as the first, and they matter as much. */
function alsoIn(second: Graph, uses: readonly MatrixSensitivity[]): MatrixSensitivity[] {
  const isSame = (a: Tensor, b: Tensor): boolean =>
    String(a.dims) === String(b.dims) && !Buffer.compare(a.bytes(), b.bytes());
  return findModelMatrices([second]).flatMap(({ matrix }) =>
    uses
      .filter((use) => use.matrix.isOutputMajor === matrix.isOutputMajor && isSame(use.matrix.tensor, matrix.tensor))
      .map((use) => ({ ...use, matrix })),
  );
}

/** How much each matrix of each part matters to the next token. An encoder matters as much as noise in its result does. */
export async function measureGeneratorSensitivities(
  { graphs, graphsToAnalyze: wanted, analyze, job }: SensitivityRequest,
  calls: readonly FullSequenceCall[],
): Promise<MatrixSensitivity[]> {
  const surveyOn = (graph: Graph, feeds: readonly Feed[], use: OutputSchema): ReturnType<MatrixAnalyzer> =>
    analyze(graph, { data: datasetFromFeeds(feeds, job), fp32Nanoseconds: Infinity, schema: use, job });
  const roles = assignGenerationRoles(graphs.map((graph) => ({ graph })));
  const encoder = wanted.find((graph) => graph === roles.encoder?.graph);
  const branch = firstBranch(roles.prefill.graph);
  if (!branch || !calls.length) return [];
  const graph = withEmptyInputsHeld(branch, buildGenerationFeed(branch, calls[0].call));
  const use = createSchemaFromHeads({ kind: 'tokens', layout: { output: graph.outputs[0].name }, fields: [] });
  const feeds = calls.map(({ call }) => buildGenerationFeed(graph, call));
  const { uses, inputSensitivity } = await surveyOn(graph, feeds, use);
  const all = [...uses, ...(roles.decode === roles.prefill ? [] : alsoIn(roles.decode.graph, uses))];
  const { encoderOutput: encoded } = calls[0].call;
  if (!encoder || !encoded) return all;
  const own = await surveyOn(
    encoder.extractOutputs([encoder.outputs[0].name]),
    calls.flatMap(({ encoderFeed: source }) => (source ? [source] : [])),
    createSchemaFromHeads(),
  );
  const weight = inputSensitivity * meanAndVariance(asFloats(encoded)).variance;
  return [
    ...all,
    ...own.uses.map((found) => ({ ...found, perChannel: found.perChannel.map((sensitivity) => weight * sensitivity) })),
  ];
}
