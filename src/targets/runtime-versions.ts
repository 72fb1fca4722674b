import type { QuantizeResult } from '../api/results.js';
import type { Graph } from '../graph/graph.js';

/** The minor version of the first ONNX Runtime to take each opset, from 13 on. */
const FIRST_WITH_OPSET = new Map([
  [13, 6],
  [14, 8],
  [15, 9],
  [16, 11],
  [17, 12],
  [18, 14],
  [19, 15],
  [20, 17],
  [21, 18],
  [22, 21],
  [23, 23],
]);

interface Need {
  minor: number;
  because: string;
}

function needsOf(graph: Graph): Need[] {
  const { opset } = graph;
  const hasPairs = graph.nodes().some(({ type, standard }) => standard && type === 'QuantizeLinear');
  return [
    // A later opset than the table's needs a later runtime than any in it.
    { minor: FIRST_WITH_OPSET.get(opset) ?? (opset < 13 ? 0 : Infinity), because: `opset ${opset}` },
    ...(hasPairs && opset === 23 ? [{ minor: 24, because: "opset 23's QuantizeLinear" }] : []),
  ];
}

/** The oldest ONNX Runtime that loads a model, where that is newer than its source needed. */
export function newerRuntimeFor(model: Graph, source: Graph, castsFourBits = false): QuantizeResult['needs'] {
  if (castsFourBits && source.opset < 23) return { runtime: '1.23', because: 'a Cast from four bits' };
  const [ours, theirs] = [model, source].map((graph) => needsOf(graph).reduce((a, b) => (b.minor > a.minor ? b : a)));
  return ours.minor > theirs.minor ? { runtime: `1.${ours.minor}`, because: ours.because } : null;
}
