/**
 * Adjusts a graph just before ONNX Runtime loads it, so that it loads, and its outputs are repeatable and can be
 * compared. These changes never reach the written model.
 */

import { decomposeUnsupportedGelus, findGelusUnsupportedByOpset } from '../../ir/graph/gelu.js';
import type { Graph } from '../../ir/graph/graph.js';
import type { Node, Value } from '../../ir/graph/node.js';
import { isRandom } from '../../ir/operators.js';
import { hasOneElementScale, makeQdqParametersScalar } from '../../ir/scalar-qdq-parameters.js';

/** The operators by which a sequence, a map or a string output can be traced back to numeric inputs. */
const OPS_TO_TRACE_THROUGH = new Set([
  'ZipMap',
  'SplitToSequence',
  'SequenceConstruct',
  'SequenceInsert',
  'SequenceErase',
  'SequenceMap',
  'Optional',
  'Identity',
  'Cast',
  'Reshape',
  'LabelEncoder',
  'CategoryMapper',
]);

/** The operators that pick strings from a constant, such as class names, by the indices in their second input. */
const LOOKUP_OPS = new Set(['Gather', 'ArrayFeatureExtractor']);

/**
 * Returns whether an operator's output is probably not a numeric tensor. SequenceAt takes a plain tensor out of a
 * sequence.
 */
function mayProduceNonNumeric(type = ''): boolean {
  return /Sequence|ZipMap|Optional|Encoder|Mapper|Extractor/.test(type) && type !== 'SequenceAt';
}

/** Returns the computed numeric tensors from which a sequence, a map or a string tensor was made. */
function findNumericSources({ producer }: Value): Value[] {
  if (producer && LOOKUP_OPS.has(producer.type)) return producer.operands.slice(1, 2);
  if (!producer || !OPS_TO_TRACE_THROUGH.has(producer.type)) return [];
  const inputs = producer.type.startsWith('Sequence') ? producer.operands : [producer.input];
  return inputs.flatMap((input) => {
    if (mayProduceNonNumeric(input.producer?.type)) return findNumericSources(input);
    const isComputed = input.producer && input.producer.type !== 'Constant';
    return isComputed ? [input] : [];
  });
}

/**
 * Returns whether a graph output is a numeric tensor: it has a numeric element type, or Kenosis added it, in which case
 * it has no declaration from the model's file (`origin`).
 */
const isNumeric = ({ declared }: Value): boolean => declared?.type !== undefined || declared?.origin === undefined;

/** A prime that keeps seeds small enough to be exact in a float32 attribute. */
const SEED_MODULUS = 1000003;

/** Hashes a node's name to a seed. */
function hashToSeed(name: string): number {
  return [...name].reduce((hash, character) => (31 * hash + character.charCodeAt(0)) % SEED_MODULUS, 1);
}

const isUnseededRandom = (node: Node): boolean => isRandom(node) && !node.attributes.has('seed');

/**
 * Returns the graph as a session should run it. That is `source` itself if none of these changes applies, and otherwise
 * a copy:
 * - A Gelu in an opset that lacks it is decomposed.
 * - A Q/DQ scale of shape [1] becomes a scalar, which the runtime's fused kernels need.
 * - Each random operator gets a seed, so that runs repeat, and the float and the quantized model draw the same noise.
 * - For each output that is not a numeric tensor, which onnxruntime-node cannot return, its numeric sources become
 *   outputs too.
 */
export function prepareForSession(source: Graph): Graph {
  const isReady =
    source.outputs.every(isNumeric) &&
    !source.nodes().some((node) => isUnseededRandom(node) || hasOneElementScale(node)) &&
    !findGelusUnsupportedByOpset(source).length;
  if (isReady) return source;
  const graph = source.clone();
  decomposeUnsupportedGelus(graph);
  makeQdqParametersScalar(graph);
  for (const node of graph.nodes().filter(isUnseededRandom)) {
    const seed = hashToSeed(node.name || (node.idInSourceFile ?? ''));
    // Dropout's seed is an integer attribute. The other operators take a float.
    node.setAttributes({ seed: node.type === 'Dropout' ? seed : { float: seed } });
  }
  for (const output of graph.outputs.filter((value) => !isNumeric(value))) {
    for (const [index, numericSource] of findNumericSources(output).entries()) {
      graph.addOutput(graph.op('Identity', [numericSource], {}, `${output.name}[${index}]`));
    }
  }
  return graph;
}
