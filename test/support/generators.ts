import { mkdirSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import onnxProto from 'onnx-proto';
import { Tensor } from '../../src/ir/graph/tensor.js';
import { decodeModel, encodeModel } from '../../src/ir/onnx/codec.js';
import { Net, random } from './build.js';

export const VOCABULARY = 300;
const WIDTH = 64;
const WORDS = Array.from({ length: VOCABULARY }, (_, id) => `w${id}`);

const TOKENIZER = JSON.stringify({
  added_tokens: [],
  normalizer: null,
  post_processor: null,
  decoder: null,
  pre_tokenizer: { type: 'Whitespace' },
  model: { type: 'WordLevel', unk_token: 'w0', vocab: Object.fromEntries(WORDS.map((word, id) => [word, id])) },
});

export function texts(count, seed = 3) {
  const { pick, int } = random(seed);
  return Array.from({ length: count }, () => Array.from({ length: 6 + int(6) }, () => pick(WORDS)).join(' '));
}

function named(net, name, value, dims = undefined) {
  const output = Object.assign(net.graph.define(name), { declared: { type: 'float32', dims } });
  value.producer.setOutput(0, output);
  for (const reader of [...value.consumers]) reader.replaceInput(value, output);
  return output;
}

/** The same seeded weights under the same names, in whichever net. */
function weightsIn(net) {
  const { normals } = random(11);
  const matrix = (name, dims, gain) => {
    const values = normals(dims[0] * dims[1]).map((x) => x * gain);
    return net.graph.define(name).setConstant(Tensor.from('float32', values, dims));
  };
  return {
    table: matrix('table', [VOCABULARY, WIDTH], 0.4),
    query: matrix('query', [WIDTH, WIDTH], 1 / 8),
    key: matrix('key', [WIDTH, WIDTH], 1 / 8),
    value: matrix('value', [WIDTH, WIDTH], 1 / 8),
    out: matrix('out', [WIDTH, WIDTH], 1 / 16),
    up: matrix('up', [WIDTH, 128], 1 / 8),
    down: matrix('down', [128, WIDTH], 1 / 8),
  };
}

const [HEADS, HEAD] = [4, 16];
const CACHE = ['batch', HEADS, 'past', HEAD];

/** The steps of a Llama, as PyTorch's exporter spells them. */
function stepsIn(net) {
  const [op, ints] = [net.op.bind(net), net.ints.bind(net)];
  const whole = (value) => net.graph.scalar(value, 'int64');
  const lengthOf = (x, axis) => op('Gather', [op('Shape', x), whole(axis)]);
  const part = (x, from, to) => op('Slice', [x, ints([from]), ints([to]), ints([-1])]);
  return {
    norm(x) {
      const squares = op('ReduceMean', op('Pow', [x, 2]), { axes: [-1] });
      const unit = op('Mul', [x, op('Div', [1, op('Sqrt', op('Add', [squares, 1e-5]))])]);
      return op('Mul', [net.floats(Array.from({ length: WIDTH }, (_, k) => 0.4 + (k % 3) / 10)), unit]);
    },
    byHead: (x) => op('Transpose', op('Reshape', [x, ints([0, 0, HEADS, HEAD])]), { perm: [0, 2, 1, 3] }),
    rotary(positions) {
      const rates = Array.from({ length: HEAD }, (_, k) => 100 ** (-(2 * (k % (HEAD / 2))) / HEAD));
      const angles = op('Mul', [op('Unsqueeze', [op('Cast', positions, { to: 1 }), ints([1, 3])]), net.floats(rates)]);
      const [cos, sin] = [op('Cos', angles), op('Sin', angles)];
      return (x) => {
        const turned = op('Concat', [op('Neg', part(x, HEAD / 2, HEAD)), part(x, 0, HEAD / 2)], { axis: -1 });
        return op('Add', [op('Mul', [x, cos]), op('Mul', [turned, sin])]);
      };
    },
    /** No token sees a later one, or padding. */
    causalBias(ids, mask) {
      const [fresh, all] = [lengthOf(ids, 1), lengthOf(mask, 1)];
      const queries = op('Unsqueeze', [op('Range', [op('Sub', [all, fresh]), all, whole(1)]), ints([1])]);
      const isEarlier = op('LessOrEqual', [op('Range', [whole(0), all, whole(1)]), queries]);
      const isReal = op('Unsqueeze', [op('Cast', mask, { to: 9 }), ints([1, 2])]);
      return op('Where', [op('And', [isEarlier, isReal]), 0, -3.4e38]);
    },
  };
}

/** One layer with rotary attention. `loud` gives the last layer's input two outlier channels. */
function decode(net, { ids, mask, positions, past, encoded, loud }) {
  const { table, query, key, value, out, up, down } = weightsIn(net);
  const { norm, byHead, rotary, causalBias } = stepsIn(net);
  let y = net.op('Gather', [table, ids]);
  if (encoded) y = net.op('Add', [y, net.op('ReduceMean', encoded, { axes: [1] })]);
  const [normed, turn] = [norm(y), rotary(positions)];
  const [q, k, v] = [query, key, value].map((weights) => byHead(net.op('MatMul', [normed, weights])));
  const present = [turn(k), v].map((x, at) => (past ? net.op('Concat', [past[at], x], { axis: 2 }) : x));
  const scores = net.op('MatMul', [turn(q), net.op('Transpose', present[0], { perm: [0, 1, 3, 2] })]);
  const biased = net.op('Add', [net.op('Mul', [scores, HEAD ** -0.5]), causalBias(ids, mask)]);
  const mixed = net.op('MatMul', [net.op('Softmax', biased, { axis: -1 }), present[1]]);
  const joined = net.op('Reshape', [net.op('Transpose', mixed, { perm: [0, 2, 1, 3] }), net.ints([0, 0, WIDTH])]);
  y = net.op('Add', [y, net.op('MatMul', [joined, out])]);
  y = net.op('Add', [y, net.op('MatMul', [net.op('Relu', net.op('MatMul', [norm(y), up])), down])]);
  if (loud) y = net.op('Add', [y, net.floats(Array.from({ length: WIDTH }, (_, at) => (at % 32 === 5 ? 40 : 0)))]);
  return [net.op('MatMul', [y, net.op('Transpose', table, { perm: [1, 0] })]), ...present];
}

function netOnTokens() {
  const net = new Net({ opset: 14 });
  net.graph.inputs.length = 0;
  return [net, net.input('input_ids', ['batch', 'new'], 'int64')];
}

export function decoder({ cached = true, encoded = false, loud = false } = {}) {
  const [net, ids] = netOnTokens();
  const halves = ['key', 'value'];
  const [logits, ...present] = decode(net, {
    ids,
    mask: net.input('attention_mask', ['batch', 'all'], 'int64'),
    positions: net.input('position_ids', ['batch', 'new'], 'int64'),
    encoded: encoded && net.input('encoder_hidden_states', ['batch', 'source', WIDTH]),
    past: cached && halves.map((half) => net.input(`past_key_values.0.${half}`, CACHE)),
    loud,
  });
  const caches = present.map((x, at) => named(net, `present.0.${halves[at]}`, x, CACHE.with(2, 'all')));
  return net.finish(named(net, 'logits', logits), ...caches);
}

export function encoder() {
  const [net, ids] = netOnTokens();
  const { table, key } = weightsIn(net);
  const hidden = named(net, 'last_hidden_state', net.op('MatMul', [net.op('Gather', [table, ids]), key]));
  net.graph.addOutput(hidden);
  net.graph.prune();
  return net.finish(hidden);
}

/** As Optimum joins two decoders: one If, with all the weights in the outer graph. */
export function mergedDecoder() {
  const [later, first] = [true, false].map((cached) => decodeModel(decoder({ cached, encoded: true })));
  const shared = ['table', 'query', 'key', 'value', 'out', 'up', 'down'];
  const branch = (name, { graph }) => {
    const inner = (own) => (graph.output.some((output) => output.name === own) ? `${name}/${own}` : own);
    const node = graph.node.map((own) => ({ ...own, input: own.input.map(inner), output: own.output.map(inner) }));
    const output = graph.output.map((own) => ({ name: inner(own.name), type: own.type }));
    const initializer = graph.initializer.filter((tensor) => !shared.includes(tensor.name));
    return { name, type: onnxProto.onnx.AttributeProto.AttributeType.GRAPH, g: { name, node, output, initializer } };
  };
  const { input, output, initializer } = later.graph;
  const flag = { name: 'use_cache_branch', type: { tensorType: { elemType: 9, shape: { dim: [{ dimValue: 1 }] } } } };
  const attribute = [branch('then_branch', later), branch('else_branch', first)];
  later.graph = {
    name: 'merged',
    input: [...input, flag],
    output,
    initializer: initializer.filter(({ name }) => shared.includes(name)),
    node: [{ opType: 'If', name: 'If', input: [flag.name], output: output.map(({ name }) => name), attribute }],
  };
  return encodeModel(later);
}

/** Writes a model's folder, with a tokenizer and a config, and returns its path. */
export function folderOf(path, files) {
  const config = JSON.stringify({ decoder_start_token_id: 1, eos_token_id: 2, max_position_embeddings: 96 });
  for (const [name, contents] of Object.entries({ 'tokenizer.json': TOKENIZER, 'config.json': config, ...files })) {
    mkdirSync(dirname(join(path, name)), { recursive: true });
    writeFileSync(join(path, name), contents);
  }
  return path;
}
