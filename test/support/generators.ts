/** Tiny text-generation models with seeded weights, in the layouts that Optimum exports. */

import { mkdirSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import onnxProto from 'onnx-proto';
import { Tensor } from '../../src/ir/graph/tensor.js';
import { decodeModel, encodeModel } from '../../src/ir/onnx/codec.js';
import { Net, random } from './build.js';

/** The number of tokens in the vocabulary. */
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

/** Returns `count` lines of 6 to 11 random words from the vocabulary. */
export function texts(count, seed = 3) {
  const { pick, int } = random(seed);
  return Array.from({ length: count }, () => Array.from({ length: 6 + int(6) }, () => pick(WORDS)).join(' '));
}

/** Gives a node's output the name and the declared shape that an exporter would. */
function renameOutput(net, name, value, dims = undefined) {
  const output = Object.assign(net.graph.define(name), { declared: { type: 'float32', dims } });
  value.producer.setOutput(0, output);
  for (const reader of [...value.consumers]) reader.replaceInput(value, output);
  return output;
}

/** Adds the model's weights. Every graph gets the same values and names, so that graphs can share them. */
function addWeights(net) {
  const { normals } = random(11);
  const matrix = (name, dims, std) => {
    const values = normals(dims[0] * dims[1]).map((x) => x * std);
    return net.graph.define(name).setConstant(Tensor.from('float32', values, dims));
  };
  return {
    embedding: matrix('table', [VOCABULARY, WIDTH], 0.4),
    query: matrix('query', [WIDTH, WIDTH], 1 / 8),
    key: matrix('key', [WIDTH, WIDTH], 1 / 8),
    value: matrix('value', [WIDTH, WIDTH], 1 / 8),
    out: matrix('out', [WIDTH, WIDTH], 1 / 16),
    up: matrix('up', [WIDTH, 128], 1 / 8),
    down: matrix('down', [128, WIDTH], 1 / 8),
  };
}

const [HEADS, HEAD_SIZE] = [4, 16];
const CACHE_DIMS = ['batch', HEADS, 'past', HEAD_SIZE];

/** Returns builders for a Llama's building blocks, decomposed as PyTorch's exporter writes them. */
function createLlamaBlocks(net) {
  const [op, ints] = [net.op.bind(net), net.ints.bind(net)];
  const int64 = (value) => net.graph.scalar(value, 'int64');
  const lengthOf = (x, axis) => op('Gather', [op('Shape', x), int64(axis)]);
  const sliceLastAxis = (x, from, to) => op('Slice', [x, ints([from]), ints([to]), ints([-1])]);
  return {
    rmsNorm(x) {
      const squares = op('ReduceMean', op('Pow', [x, 2]), { axes: [-1] });
      const unit = op('Mul', [x, op('Div', [1, op('Sqrt', op('Add', [squares, 1e-5]))])]);
      return op('Mul', [net.floats(Array.from({ length: WIDTH }, (_, k) => 0.4 + (k % 3) / 10)), unit]);
    },
    splitHeads: (x) => op('Transpose', op('Reshape', [x, ints([0, 0, HEADS, HEAD_SIZE])]), { perm: [0, 2, 1, 3] }),
    rotary(positions) {
      const frequencies = Array.from(
        { length: HEAD_SIZE },
        (_, k) => 100 ** (-(2 * (k % (HEAD_SIZE / 2))) / HEAD_SIZE),
      );
      const angles = op('Mul', [
        op('Unsqueeze', [op('Cast', positions, { to: 1 }), ints([1, 3])]),
        net.floats(frequencies),
      ]);
      const [cos, sin] = [op('Cos', angles), op('Sin', angles)];
      return (x) => {
        const rotated = op(
          'Concat',
          [op('Neg', sliceLastAxis(x, HEAD_SIZE / 2, HEAD_SIZE)), sliceLastAxis(x, 0, HEAD_SIZE / 2)],
          { axis: -1 },
        );
        return op('Add', [op('Mul', [x, cos]), op('Mul', [rotated, sin])]);
      };
    },
    /** Builds the additive mask that hides later tokens and padding. */
    causalBias(ids, mask) {
      const [newLength, totalLength] = [lengthOf(ids, 1), lengthOf(mask, 1)];
      const queries = op('Unsqueeze', [
        op('Range', [op('Sub', [totalLength, newLength]), totalLength, int64(1)]),
        ints([1]),
      ]);
      const isEarlier = op('LessOrEqual', [op('Range', [int64(0), totalLength, int64(1)]), queries]);
      const isReal = op('Unsqueeze', [op('Cast', mask, { to: 9 }), ints([1, 2])]);
      return op('Where', [op('And', [isEarlier, isReal]), 0, -3.4e38]);
    },
  };
}

/**
 * Builds one decoder layer and the output projection, and returns the logits and the new keys and values.
 * `hasOutliers` gives the projection's input two outlier channels.
 */
function decode(net, { ids, mask, positions, past, encoded, hasOutliers }) {
  const { embedding, query, key, value, out, up, down } = addWeights(net);
  const { rmsNorm, splitHeads, rotary, causalBias } = createLlamaBlocks(net);
  let y = net.op('Gather', [embedding, ids]);
  if (encoded) y = net.op('Add', [y, net.op('ReduceMean', encoded, { axes: [1] })]);
  const [normed, applyRotary] = [rmsNorm(y), rotary(positions)];
  const [q, k, v] = [query, key, value].map((weights) => splitHeads(net.op('MatMul', [normed, weights])));
  const present = [applyRotary(k), v].map((x, index) => (past ? net.op('Concat', [past[index], x], { axis: 2 }) : x));
  const scores = net.op('MatMul', [applyRotary(q), net.op('Transpose', present[0], { perm: [0, 1, 3, 2] })]);
  const biased = net.op('Add', [net.op('Mul', [scores, HEAD_SIZE ** -0.5]), causalBias(ids, mask)]);
  const attended = net.op('MatMul', [net.op('Softmax', biased, { axis: -1 }), present[1]]);
  const joined = net.op('Reshape', [net.op('Transpose', attended, { perm: [0, 2, 1, 3] }), net.ints([0, 0, WIDTH])]);
  y = net.op('Add', [y, net.op('MatMul', [joined, out])]);
  y = net.op('Add', [y, net.op('MatMul', [net.op('Relu', net.op('MatMul', [rmsNorm(y), up])), down])]);
  if (hasOutliers)
    y = net.op('Add', [y, net.floats(Array.from({ length: WIDTH }, (_, index) => (index % 32 === 5 ? 40 : 0)))]);
  return [net.op('MatMul', [y, net.op('Transpose', embedding, { perm: [1, 0] })]), ...present];
}

function createNetOnTokens() {
  const net = new Net({ opset: 14 });
  net.graph.inputs.length = 0;
  return [net, net.input('input_ids', ['batch', 'new'], 'int64')];
}

/** Returns a decoder. `cached` gives it a KV cache as input, and `encoded` an encoder's hidden states. */
export function decoder({ cached = true, encoded = false, hasOutliers = false } = {}) {
  const [net, ids] = createNetOnTokens();
  const cacheKinds = ['key', 'value'];
  const [logits, ...present] = decode(net, {
    ids,
    mask: net.input('attention_mask', ['batch', 'all'], 'int64'),
    positions: net.input('position_ids', ['batch', 'new'], 'int64'),
    encoded: encoded && net.input('encoder_hidden_states', ['batch', 'source', WIDTH]),
    past: cached && cacheKinds.map((kind) => net.input(`past_key_values.0.${kind}`, CACHE_DIMS)),
    hasOutliers,
  });
  const caches = present.map((x, index) =>
    renameOutput(net, `present.0.${cacheKinds[index]}`, x, CACHE_DIMS.with(2, 'all')),
  );
  return net.finish(renameOutput(net, 'logits', logits), ...caches);
}

/** Returns an encoder of one embedding lookup and one MatMul. */
export function encoder() {
  const [net, ids] = createNetOnTokens();
  const { embedding, key } = addWeights(net);
  const hidden = renameOutput(net, 'last_hidden_state', net.op('MatMul', [net.op('Gather', [embedding, ids]), key]));
  net.graph.addOutput(hidden);
  net.graph.prune();
  return net.finish(hidden);
}

/** Returns the decoders with and without a KV cache as Optimum merges them: one If, with all the weights in the outer graph. */
export function mergedDecoder() {
  const [withCache, withoutCache] = [true, false].map((cached) => decodeModel(decoder({ cached, encoded: true })));
  const shared = ['table', 'query', 'key', 'value', 'out', 'up', 'down'];
  const branch = (name, { graph }) => {
    const isOutput = (tensor) => graph.output.some((output) => output.name === tensor);
    const inner = (tensor) => (isOutput(tensor) ? `${name}/${tensor}` : tensor);
    const node = graph.node.map((original) => ({
      ...original,
      input: original.input.map(inner),
      output: original.output.map(inner),
    }));
    const output = graph.output.map((original) => ({ name: inner(original.name), type: original.type }));
    const initializer = graph.initializer.filter((tensor) => !shared.includes(tensor.name));
    return { name, type: onnxProto.onnx.AttributeProto.AttributeType.GRAPH, g: { name, node, output, initializer } };
  };
  const { input, output, initializer } = withCache.graph;
  const flag = { name: 'use_cache_branch', type: { tensorType: { elemType: 9, shape: { dim: [{ dimValue: 1 }] } } } };
  const attribute = [branch('then_branch', withCache), branch('else_branch', withoutCache)];
  withCache.graph = {
    name: 'merged',
    input: [...input, flag],
    output,
    initializer: initializer.filter(({ name }) => shared.includes(name)),
    node: [{ opType: 'If', name: 'If', input: [flag.name], output: output.map(({ name }) => name), attribute }],
  };
  return encodeModel(withCache);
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
