/**
 * Unrolls an LSTM over a sequence of fixed length, into Gemms and elementwise operators. Qualcomm's NPU compiles an LSTM only
 * for some chips.
 *
 * The gates of all steps get their input term from one Gemm. Each step then adds its recurrent term, with a Gemm of its own.
 */

import { isNpuTarget } from '../../../backends/targets/settings.js';
import { allNumbers } from '../../../ir/graph/dims.js';
import type { Graph } from '../../../ir/graph/graph.js';
import type { Dim, Node, Value } from '../../../ir/graph/node.js';
import { Tensor } from '../../../ir/graph/tensor.js';
import { iterateNodes, type Rewrite } from '../../rewrite.js';

/** The longest sequence that is unrolled. Each step takes about a dozen nodes, and the NPU's compiler slows down with their count. */
const MAX_UNROLLED_STEPS = 128;
/** The input, output, forget and cell gates, in the order in which ONNX stacks their weights. */
const GATE_COUNT = 4;
/** The attributes that change the standard cell or the standard order of axes. */
const NON_STANDARD_ATTRIBUTES = ['activations', 'clip', 'input_forget', 'layout'];

/** A standard LSTM with constant weights. */
interface LstmMatch {
  node: Node;
  steps: number;
  batch: number;
  hiddenSize: number;
  /** W, R and B, each with the directions along its first axis. */
  inputWeights: Tensor;
  recurrentWeights: Tensor;
  biases?: Tensor;
}

function hasStandardCell(node: Node): boolean {
  return NON_STANDARD_ATTRIBUTES.every((name) => !node.attributes.has(name) || node.number(name, 1) === 0);
}

/** Matches an LSTM whose input has the shape `dims`. */
function matchLstm(node: Node, dims: readonly Dim[] | undefined): LstmMatch | undefined {
  const [, w, r, b, lengths, , , peepholes] = node.inputs;
  const { type } = node.input;
  if (!allNumbers(dims) || type !== 'float32' || !w?.constant || !r?.constant || (b && !b.constant)) return undefined;
  const [steps, batch] = dims;
  const usesWholeSequences = !lengths || lengths.constant?.numbers().every((length) => length === steps);
  if (steps > MAX_UNROLLED_STEPS || !usesWholeSequences || peepholes || !hasStandardCell(node)) return undefined;
  const weights = { inputWeights: w.constant, recurrentWeights: r.constant, biases: b?.constant };
  return { node, steps, batch, hiddenSize: r.constant.dims[2], ...weights };
}

/** Whether a node is an LSTM that will be unrolled once the model's shapes have been fixed to the observed ones. */
export function canUnrollLstm(node: Node): boolean {
  return node.type === 'LSTM' && matchLstm(node, node.input.observedDims) !== undefined;
}

/** Returns one direction's part of a weight. */
function selectDirection(tensor: Tensor, direction: number): Tensor {
  const size = tensor.size / tensor.dims[0];
  return Tensor.from(
    'float32',
    tensor.floats().subarray(direction * size, (direction + 1) * size),
    tensor.dims.slice(1),
  );
}

/** The hidden state and the cell state, each [batch, hidden size]. An absent state is zero. */
interface LstmState {
  hidden?: Value;
  cell?: Value;
}

/** Adds one step of the cell. `inputTerm` is the input's contribution to the gates, with the biases. */
function addStep(
  graph: Graph,
  inputTerm: Value,
  recurrentWeights: Value,
  hiddenSize: number,
  state: LstmState,
): Required<LstmState> {
  const gates = state.hidden
    ? graph.op('Add', [inputTerm, graph.op('Gemm', [state.hidden, recurrentWeights], { transB: 1 })])
    : inputTerm;
  const [input, output, forget, candidate] = graph.split(gates, Array(GATE_COUNT).fill(hiddenSize), 1);
  const gate = (logits: Value, x: Value): Value => graph.op('Mul', [graph.op('Sigmoid', [logits]), x]);
  const update = gate(input, graph.op('Tanh', [candidate]));
  const cell = state.cell ? graph.op('Add', [gate(forget, state.cell), update]) : update;
  return { hidden: gate(output, graph.op('Tanh', [cell])), cell };
}

/** Adds all steps of one direction. Returns the hidden state at each position of the sequence, and the last state. */
function addDirection(graph: Graph, match: LstmMatch, direction: number): { sequence: Value[]; last: LstmState } {
  const { node, steps, batch, hiddenSize, inputWeights, recurrentWeights, biases } = match;
  // B holds the biases of W and then those of R.
  const gateSize = GATE_COUNT * hiddenSize;
  const bothBiases = biases ? selectDirection(biases, direction).floats() : new Float32Array(2 * gateSize);
  const bias = bothBiases.slice(0, gateSize).map((value, index) => value + bothBiases[gateSize + index]);
  const rows = graph.op('Reshape', [node.input, graph.ints([steps * batch, -1])]);
  const parameters = [selectDirection(inputWeights, direction), Tensor.from('float32', bias)];
  const projection = graph.addNode('Gemm', [rows, ...parameters.map((tensor) => graph.constant(tensor))], {
    transB: 1,
  });
  projection.layer = node.layer;

  const selectInitialState = (states: Value | undefined): Value | undefined =>
    states && graph.op('Reshape', [graph.slice(states, direction, direction + 1), graph.ints([batch, hiddenSize])]);
  let state: LstmState = { hidden: selectInitialState(node.inputs[5]), cell: selectInitialState(node.inputs[6]) };
  const recurrent = graph.constant(selectDirection(recurrentWeights, direction));
  const runsBackward = direction === 1 || node.text('direction', 'forward') === 'reverse';
  const sequence: Value[] = [];
  for (let step = 0; step < steps; step++) {
    const position = runsBackward ? steps - 1 - step : step;
    const inputTerm = graph.slice(projection.output, position * batch, (position + 1) * batch);
    const next = addStep(graph, inputTerm, recurrent, hiddenSize, state);
    sequence[position] = next.hidden;
    state = next;
  }
  return { sequence, last: state };
}

/** Unrolls each standard LSTM whose sizes are fixed. */
export const unrollLstm: Rewrite = {
  name: 'unroll-lstm',
  isEnabled: isNpuTarget,
  apply(graph) {
    for (const node of iterateNodes(graph, 'LSTM')) {
      const match = matchLstm(node, node.input.dims);
      if (!match) continue;
      const { steps, batch, hiddenSize, inputWeights } = match;
      const directions = Array.from({ length: inputWeights.dims[0] }, (_, index) => addDirection(graph, match, index));
      const stack = (states: (Value | undefined)[], leadingDims: number[]): Value =>
        graph.op('Reshape', [
          graph.op('Concat', states, { axis: 0 }),
          graph.ints([...leadingDims, directions.length, batch, hiddenSize]),
        ]);
      const statesByPosition = Array.from({ length: steps }, (_, position) =>
        directions.map(({ sequence }) => sequence[position]),
      );
      const replacements = [
        stack(statesByPosition.flat(), [steps]),
        stack(
          directions.map(({ last }) => last.hidden),
          [],
        ),
        stack(
          directions.map(({ last }) => last.cell),
          [],
        ),
      ];
      for (const [index, output] of [...node.outputs].entries()) if (output) graph.replace(output, replacements[index]);
    }
  },
};
