import { decomposeUnsupportedGelus, findGelusUnsupportedByOpset } from '../../ir/graph/gelu.js';
import type { Graph } from '../../ir/graph/graph.js';
import type { Node, Value } from '../../ir/graph/node.js';
import { isRandom } from '../../ir/operators.js';

/** Their result is a sequence, a map or text, which onnxruntime-node cannot hand back. */
const WRAPPERS =
  /^(ZipMap|SplitToSequence|Sequence(Construct|Insert|Erase|Map)|Optional|Identity|Cast|Reshape|LabelEncoder|CategoryMapper)$/;
/** They pick text from a constant by their second input. */
const LOOKUPS = /^(Gather|ArrayFeatureExtractor)$/;

/** The numeric tensors that a sequence, a map or text was made from. */
function madeFrom({ producer }: Value): Value[] {
  if (producer && LOOKUPS.test(producer.type)) return producer.operands.slice(1, 2);
  if (!producer || !WRAPPERS.test(producer.type)) return [];
  const parts = producer.type.startsWith('Sequence') ? producer.operands : [producer.input];
  return parts.flatMap((part) => {
    const wrapped =
      /Sequence|ZipMap|Optional|Encoder|Mapper|Extractor/.test(part.producer?.type ?? '') &&
      part.producer?.type !== 'SequenceAt';
    if (wrapped) return madeFrom(part);
    return part.producer && part.producer.type !== 'Constant' ? [part] : [];
  });
}

const isNumeric = ({ declared }: Value): boolean => declared?.type !== undefined || declared?.origin === undefined;

function seedFor(text: string): number {
  return [...text].reduce((hash, character) => (31 * hash + character.charCodeAt(0)) % 1000003, 1);
}

/**
 * The graph as sessions run it. Each random operator has a seed, so that two forms of a model draw the same noise and a
 * run repeats. Each output that is no numeric tensor has stand-ins beside it.
 */
export function prepareForSession(source: Graph): Graph {
  const unseeded = (node: Node): boolean => isRandom(node) && !node.attributes.has('seed');
  if (source.outputs.every(isNumeric) && !source.nodes().some(unseeded) && !findGelusUnsupportedByOpset(source).length)
    return source;
  const graph = source.clone();
  decomposeUnsupportedGelus(graph);
  for (const node of graph.nodes().filter(unseeded)) {
    const seed = seedFor(node.name || (node.sourceId ?? ''));
    node.set({ seed: node.type === 'Dropout' ? seed : { float: seed } });
  }
  for (const output of graph.outputs.filter((value) => !isNumeric(value))) {
    for (const [index, part] of madeFrom(output).entries()) {
      graph.addOutput(graph.op('Identity', [part], {}, `${output.name}[${index}]`));
    }
  }
  return graph;
}
