import { mkdirSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import onnxProto from 'onnx-proto';
import { Tensor } from '../../src/graph/tensor.js';
import { decodeModel, encodeModel } from '../../src/onnx/codec.js';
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
    key: matrix('key', [WIDTH, WIDTH], 1 / 8),
    up: matrix('up', [WIDTH, 128], 1 / 8),
    down: matrix('down', [128, WIDTH], 1 / 8),
  };
}

/** One layer whose state is the mean of its cached keys. `loud` makes two channels of the last layer's input loud. */
function decode(net, { ids, past, encoded, loud }) {
  const { table, key, up, down } = weightsIn(net);
  let y = net.op('Gather', [table, ids]);
  if (encoded) y = net.op('Add', [y, net.op('ReduceMean', encoded, { axes: [1] })]);
  const keys = net.op('Unsqueeze', [net.op('MatMul', [y, key]), net.ints([1])]);
  const present = past ? net.op('Concat', [past, keys], { axis: 2 }) : net.op('Identity', keys);
  y = net.op('Add', [y, net.op('ReduceMean', present, { axes: [2], keepdims: 0 })]);
  y = net.op('Add', [y, net.op('MatMul', [net.op('Relu', net.op('MatMul', [y, up])), down])]);
  if (loud) y = net.op('Add', [y, net.floats(Array.from({ length: WIDTH }, (_, k) => (k % 32 === 5 ? 40 : 0)))]);
  return [net.op('MatMul', [y, net.op('Transpose', table, { perm: [1, 0] })]), present];
}

const CACHE = ['batch', 1, 'past', WIDTH];

function netOnTokens() {
  const net = new Net({ opset: 14 });
  net.graph.inputs.length = 0;
  return [net, net.input('input_ids', ['batch', 'new'], 'int64')];
}

export function decoder({ cached = true, encoded = false, loud = false } = {}) {
  const [net, ids] = netOnTokens();
  const [logits, present] = decode(net, {
    ids,
    encoded: encoded && net.input('encoder_hidden_states', ['batch', 'source', WIDTH]),
    past: cached && net.input('past_key_values.0.key', CACHE),
    loud,
  });
  return net.finish(named(net, 'logits', logits), named(net, 'present.0.key', present, CACHE));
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
  const shared = ['table', 'key', 'up', 'down'];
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
