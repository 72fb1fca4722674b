/**
 * The sensitivity analysis of a text generator: how much an error in each weight matrix changes the next-token
 * distribution. The analysis backpropagates through one graph (one *part* of the model) at a time, so the decoder is
 * analyzed on a single prefill over a whole sequence, and the encoder is linked to it by the chain rule.
 */

import type { NamedTensors } from '../../../backends/runtime/session.js';
import { meanAndVariance } from '../../../common/math.js';
import { datasetFromFeeds } from '../../../data/dataset.js';
import { createSchemaFromHeads, type OutputSchema } from '../../../evaluation/output-schema/output-schema.js';
import type { Graph } from '../../../ir/graph/graph.js';
import type { Value } from '../../../ir/graph/node.js';
import { kvCacheSuffix } from '../../../ir/graph/states.js';
import { asFloats, Tensor } from '../../../ir/graph/tensor.js';
import { parseBodies } from '../../../ir/onnx/bodies.js';
import { liftConstants } from '../../../passes/lift-constants.js';
import { findModelMatrices } from '../../../passes/patterns/weight-matrices.js';
import type { MatrixAnalyzer, MatrixSensitivity, SensitivityRequest } from '../protocol.js';
import { buildGenerationFeed, type GenerationCall } from './calls.js';
import { assignGenerationRoles, findLogitsName } from './greedy-generator.js';

/** The inputs that reproduce one sample's generation in a single call to each graph. */
export interface FullSequenceCall {
  /** A prefill over the prompt and the generated tokens. */
  call: GenerationCall;
  /** The encoder's inputs, if there is an encoder. */
  encoderFeed?: NamedTensors;
}

/**
 * Extracts the graph that computes a prefill's logits. Optimum's merged decoder chooses between its prefill and its
 * decode step with an If, through which the analysis cannot backpropagate, so the branch that reads no KV cache is
 * taken out of it. Returns undefined if there is no such branch.
 */
function extractPrefillGraph(decoder: Graph): Graph | undefined {
  const logitsName = findLogitsName(decoder);
  const producer = decoder.outputs.find(({ name }) => name === logitsName)?.producer;
  if (producer?.typeUnlessExcluded !== 'If') return decoder.extractOutputs([logitsName]);

  const isConstantOrNonCacheInput = ({ name, constant }: Value): boolean =>
    constant !== undefined || (kvCacheSuffix(name) === undefined && decoder.inputs.includes(decoder.value(name)));
  const branch = parseBodies(decoder, producer).find(({ inputs }) => inputs.every(isConstantOrNonCacheInput));
  if (!branch) return undefined;
  const logits = branch.outputs[producer.outputs.indexOf(decoder.value(logitsName))];
  // To stand alone, the branch takes the decoder's ONNX model header, and the declared types of the inputs that it reads.
  branch.origin = decoder.origin;
  const variableInputs = branch.inputs.filter(({ constant }) => !constant);
  branch.inputs.splice(0, branch.inputs.length, ...variableInputs);
  for (const input of branch.inputs) input.declared = decoder.value(input.name).declared;
  liftConstants(branch);
  return branch.extractOutputs([logits.name]);
}

/** Turns the inputs that are empty in `feed`, as a prefill's KV cache is, into constants. The analysis accepts no empty inputs. */
function freezeEmptyInputs(graph: Graph, feed: NamedTensors): Graph {
  for (const input of graph.inputs.filter(({ name }) => !feed[name].data.length)) {
    const empty = graph.constant(Tensor.of(feed[input.name]));
    for (const consumer of [...input.consumers]) consumer.replaceInput(input, empty);
  }
  return graph.extractOutputs(graph.outputs.map(({ name }) => name));
}

/** Copies the prefill graph's sensitivities to the identical weight matrices of a separate decode-step graph. */
function copySensitivities(decodeGraph: Graph, sensitivities: readonly MatrixSensitivity[]): MatrixSensitivity[] {
  const isSameTensor = (a: Tensor, b: Tensor): boolean =>
    String(a.dims) === String(b.dims) && Buffer.compare(a.bytes(), b.bytes()) === 0;
  return findModelMatrices([decodeGraph]).flatMap(({ matrix }) =>
    sensitivities
      .filter(
        ({ matrix: other }) =>
          other.isOutputMajor === matrix.isOutputMajor && isSameTensor(other.tensor, matrix.tensor),
      )
      .map((sensitivity) => ({ ...sensitivity, matrix })),
  );
}

/**
 * Measures how much each weight matrix of the decoders, and of the encoder if `graphsToAnalyze` lists it, matters to
 * the next token.
 */
export async function measureGeneratorSensitivities(
  { graphs, graphsToAnalyze, analyze, job }: SensitivityRequest,
  calls: readonly FullSequenceCall[],
): Promise<MatrixSensitivity[]> {
  // `schema` says what the outputs mean. `fp32Nanoseconds` is the graph's time per sample, and an infinite time makes
  // the analysis use its fewest samples.
  const analyzeGraph = (
    graph: Graph,
    feeds: readonly NamedTensors[],
    schema: OutputSchema,
  ): ReturnType<MatrixAnalyzer> =>
    analyze(graph, { data: datasetFromFeeds(feeds, job), fp32Nanoseconds: Infinity, schema, job });
  const roles = assignGenerationRoles(graphs.map((graph) => ({ graph })));
  const prefillGraph = extractPrefillGraph(roles.prefill.graph);
  if (!prefillGraph || !calls.length) return [];

  const decoder = freezeEmptyInputs(prefillGraph, buildGenerationFeed(prefillGraph, calls[0].call));
  // This schema tells the analysis that the output holds next-token logits, so that it weights their errors as such.
  const tokenSchema = createSchemaFromHeads({
    kind: 'tokens',
    layout: { output: decoder.outputs[0].name },
    outputSlices: [],
  });
  const decoderFeeds = calls.map(({ call }) => buildGenerationFeed(decoder, call));
  const decoderAnalysis = await analyzeGraph(decoder, decoderFeeds, tokenSchema);
  const sensitivities = [...decoderAnalysis.matrixSensitivities];
  if (roles.decode !== roles.prefill)
    sensitivities.push(...copySensitivities(roles.decode.graph, decoderAnalysis.matrixSensitivities));

  const encoder = graphsToAnalyze.find((graph) => graph === roles.encoder?.graph);
  const { encoderOutput } = calls[0].call;
  if (!encoder || !encoderOutput) return sensitivities;
  // The encoder gets an empty schema, so its error is the noise energy of its output divided by the signal energy.
  const encoderAnalysis = await analyzeGraph(
    encoder.extractOutputs([encoder.outputs[0].name]),
    calls.flatMap(({ encoderFeed }) => (encoderFeed ? [encoderFeed] : [])),
    createSchemaFromHeads(),
  );
  // By the chain rule, the next-token error is the encoder's noise-to-signal ratio × the variance of its output ×
  // `inputSensitivity`, which is the error that noise of variance 1 in the decoder's float inputs causes. `perChannel`
  // holds a matrix's sensitivity for each channel of its result.
  const encoderToTokenFactor = decoderAnalysis.inputSensitivity * meanAndVariance(asFloats(encoderOutput)).variance;
  const encoderSensitivities = encoderAnalysis.matrixSensitivities.map((sensitivity) => ({
    ...sensitivity,
    perChannel: sensitivity.perChannel.map((value) => encoderToTokenFactor * value),
  }));
  return [...sensitivities, ...encoderSensitivities];
}
