/** Builds small BERT-like encoders, and padded batches for them. */

import { LOWEST_FLOAT32 } from '../../src/ir/graph/masking.js';
import { Net, random } from './build.js';

export const WIDTH = 64;
const HEADS = 4;
const VOCABULARY = 80;

/** The ways in which exporters turn a [batch, 1, 1, tokens] mask and the scores into masked scores. */
export const MASKINGS = {
  additive: (net, mask) => {
    const bias = net.op('Mul', [net.op('Sub', [1, mask]), LOWEST_FLOAT32]);
    return (scores) => net.op('Add', [scores, bias]);
  },
  masked_fill: (net, mask) => (scores) => net.op('Where', [net.op('Equal', [mask, 0]), LOWEST_FLOAT32, scores]),
  // This one leaves the padded keys some weight.
  weak: (net, mask) => (scores) => net.op('Add', [scores, net.op('Mul', [net.op('Sub', [1, mask]), -3])]),
  none: () => (scores) => scores,
};

/** The ways in which a model turns its last hidden state, and its [batch, tokens] mask, into its output. */
export const HEADS_BY_NAME = {
  'first token': (net, hidden) => net.op('Gather', [hidden, net.graph.scalar(0, 'int64')], { axis: 1 }),
  'last token': (net, hidden) => net.op('Gather', [hidden, net.graph.scalar(-1, 'int64')], { axis: 1 }),
  'masked sum': (net, hidden, mask) =>
    net.op('ReduceSum', [net.op('Mul', [hidden, net.op('Unsqueeze', [mask, net.ints([2])])]), net.ints([1])], {
      keepdims: 0,
    }),
  'plain sum': (net, hidden) => net.op('ReduceSum', [hidden, net.ints([1])], { keepdims: 0 }),
  'every token': (_net, hidden) => hidden,
};

/** Creates an encoder of two blocks, with the inputs `input_ids` and `attention_mask`. */
export function createEncoder({ head = 'every token', masking = 'additive', opset = 17 } = {}) {
  const net = new Net({ opset });
  net.graph.inputs.length = 0;
  net.x.isVisibleOutsideGraph = false;
  const [ids, maskInput] = ['input_ids', 'attention_mask'].map((name) => net.input(name, ['batch', 'tokens'], 'int64'));
  const mask = net.op('Cast', maskInput, { to: 1 });
  const applyMask = MASKINGS[masking](net, net.op('Unsqueeze', [mask, net.ints([1, 2])]));
  const dense = (x) => net.op('Add', [net.op('MatMul', [x, net.noise([WIDTH, WIDTH])]), net.noise([WIDTH])]);
  const normalize = (x) => net.op('LayerNormalization', [x, net.floats(Array(WIDTH).fill(1)), net.noise([WIDTH])]);
  const reshape = (x, ...sizes) =>
    net.op('Reshape', [x, net.op('Concat', [net.graph.slice(net.op('Shape', x), 0, 2), net.ints(sizes)], { axis: 0 })]);

  let hidden = normalize(net.op('Gather', [net.noise([VOCABULARY, WIDTH]), ids]));
  for (let block = 0; block < 2; block++) {
    const project = (perm) => net.op('Transpose', reshape(dense(hidden), HEADS, WIDTH / HEADS), { perm });
    const scores = net.op('Div', [net.op('MatMul', [project([0, 2, 1, 3]), project([0, 2, 3, 1])]), 4]);
    const attended = net.op('MatMul', [net.op('Softmax', applyMask(scores)), project([0, 2, 1, 3])]);
    const merged = reshape(net.op('Transpose', attended, { perm: [0, 2, 1, 3] }), WIDTH);
    hidden = normalize(net.op('Add', [dense(merged), hidden]));
    hidden = normalize(net.op('Add', [dense(net.op('Relu', dense(hidden))), hidden]));
  }
  return net.finish(HEADS_BY_NAME[head](net, hidden, mask));
}

/** Creates a batch of random tokens. Each row of the mask is a string of 0s and 1s. */
export function createBatch(rows, seed = 1) {
  const { int } = random(seed);
  const dims = [rows.length, rows[0].length];
  const mask = BigInt64Array.from(rows.join(''), BigInt);
  return {
    input_ids: { type: 'int64', dims, data: mask.map(() => BigInt(int(VOCABULARY))) },
    attention_mask: { type: 'int64', dims, data: mask },
  };
}

/** Unpadded calibration samples. */
export const UNPADDED = Array.from({ length: 16 }, (_, seed) => createBatch(['1'.repeat(40)], seed));

/** Batches with each kind of padding, at sizes that `UNPADDED` does not have. */
export const PADDED = [
  ['1111111', '1110000', '1000000'],
  ['0001111', '1111111'],
  ['10110', '01001', '11011'],
  ['111100', '000000'],
  ['1'],
].map((rows) => createBatch(rows));
