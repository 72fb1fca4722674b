import { describe, expect, test } from 'vitest';
import { resolveSettings } from '../../../src/backends/targets/settings.js';
import { Job } from '../../../src/common/job.js';
import { LOWEST_FLOAT32 } from '../../../src/ir/graph/masking.js';
import { readModel } from '../../../src/ir/onnx/read.js';
import { applyRewrites, prepareForRewrites } from '../../../src/passes/apply.js';
import { fuseAttention } from '../../../src/passes/lower/transformers/fuse-attention.js';
import { fuseRotary } from '../../../src/passes/lower/transformers/fuse-rotary.js';
import { Net, random } from '../../support/build.js';
import { run, sqnr, typesOf } from '../../support/run.js';

const [HEADS, SIZE] = [4, 8];
const BY_HEAD = { perm: [0, 2, 1, 3] };

/** One layer's attention as PyTorch exports it, with a mask that it cuts to the grown cache's length. */
function layer({ kvHeads = 2, guarded = true, rotary = 'paired', axis = -1, cached = true, maskRows = 'new' } = {}) {
  const net = new Net({ opset: 21, shape: ['batch', 'new', 32] });
  const mask = net.input('mask', ['batch', 1, maskRows, 'all']);
  const angles = net.input('angles', [1, 'new', SIZE / 2]);
  const both = net.op('Concat', [angles, rotary === 'paired' ? angles : net.op('Neg', angles)], { axis: -1 });
  const [cos, sin] = ['Cos', 'Sin'].map((type) => net.op('Unsqueeze', [net.op(type, both), net.ints([1])]));
  const slice = (x, from, to) => net.op('Slice', [x, net.ints([from]), to, net.ints([3])]);
  const heads = (count) => {
    const flat = net.op('MatMul', [net.x, net.noise([32, count * SIZE])]);
    return net.op('Transpose', net.op('Reshape', [flat, net.ints([0, 0, count, SIZE])]), BY_HEAD);
  };
  const rotate = (x) => {
    if (!rotary) return x;
    const swapped = [net.op('Neg', slice(x, 4, net.ints([8]))), slice(x, 0, net.ints([4]))];
    return net.op('Add', [net.op('Mul', [x, cos]), net.op('Mul', [net.op('Concat', swapped, { axis: -1 }), sin])]);
  };
  const grown = (name, x) => {
    const past = net.input(name, ['batch', kvHeads, 'past', SIZE]);
    return cached ? net.op('Concat', [past, x], { axis: -2 }) : x;
  };
  const repeated = (x) => {
    if (kvHeads === HEADS) return x;
    const copies = net.op('Expand', [net.op('Unsqueeze', [x, net.ints([2])]), net.ints([1, 1, HEADS / kvHeads, 1, 1])]);
    return net.op('Reshape', [copies, net.ints([0, HEADS, -1, SIZE])]);
  };
  const [keys, values] = [grown('keys', rotate(heads(kvHeads))), grown('values', heads(kvHeads))];
  const read = repeated(keys);
  const length = net.op('Gather', [net.op('Shape', read), net.ints([2])]);
  const scores = net.op('MatMul', [rotate(heads(HEADS)), net.op('Transpose', read, { perm: [0, 1, 3, 2] })]);
  const raw = net.op('Softmax', net.op('Add', [net.op('Div', [scores, 3]), slice(mask, 0, length)]), { axis });
  const probabilities = guarded ? net.op('Where', [net.op('IsNaN', raw), 0, raw]) : raw;
  const byToken = net.op('Transpose', net.op('MatMul', [probabilities, repeated(values)]), BY_HEAD);
  const result = net.op('Reshape', [byToken, net.ints([0, 0, -1])]);
  const call = (batch, past, added, padding = 0, masked = -Infinity) => {
    const { normals } = random(past + added);
    const noise = (...dims) => ({ type: 'float32', dims, data: normals(dims.reduce((a, b) => a * b)) });
    const [rows, all] = [maskRows === 1 ? 1 : added, past + added + 2];
    const bias = noise(batch, 1, rows, all);
    // The first text is padded on the left, so its first queries see nothing at all.
    for (let row = 0; row < rows; row++)
      for (let at = 0; at < all; at++)
        if (at < padding || at > past + added - rows + row) bias.data[row * all + at] = masked;
    const cache = () => noise(batch, kvHeads, past, SIZE);
    return {
      x: noise(batch, added, 32),
      mask: bias,
      angles: noise(1, added, SIZE / 2),
      keys: cache(),
      values: cache(),
    };
  };
  return { bytes: net.finish(result, keys, values), call };
}

async function fused({ bytes, call }, settings = {}) {
  const feed = call(1, 3, 2);
  const [outputs] = await run(bytes, [feed], 'disabled');
  const graph = readModel(bytes).createModernizedGraph();
  const named = Object.fromEntries(graph.outputs.map(({ name }, at) => [name, outputs[name] ?? outputs[at]]));
  const reference = { name: 'layer', testCases: [{ feed, outputs: named }], tolerance: 1e-3 };
  const context = { reference, settings: { ...resolveSettings(settings), ...settings.raw }, job: new Job() };
  const result = await applyRewrites(await prepareForRewrites(graph, reference), [fuseRotary, fuseAttention], context);
  expect(context.job.warnings).toEqual([]);
  return result;
}

describe('fuse-rotary and fuse-attention', () => {
  test.each([
    ['grouped heads', {}],
    ['a head of keys for each', { kvHeads: HEADS }],
    ['no rotary embedding', { rotary: false }],
    ['no guard', { guarded: false }],
    ['one row of mask for all queries', { maskRows: 1 }],
  ])('match the original on every input, with %s', async (_, options) => {
    const source = layer(options);
    const graph = await fused(source);
    const types = typesOf(graph);
    expect(types).toContain('Attention');
    expect(types.filter((type) => /Softmax|Transpose|Neg/.test(type))).toEqual([]);
    expect(graph.opset).toBe(24);
    const padding = options.guarded === false ? 0 : 2;
    const calls = [source.call(1, 0, 5), source.call(1, 9, 1), source.call(2, 0, 6, padding), source.call(3, 4, 3, 2)];
    expect(sqnr(await run(source.bytes, calls, 'disabled'), await run(graph, calls))).toBeGreaterThan(100);
  });

  test.each([LOWEST_FLOAT32, -1e9])('average the values of a row that is fully masked by %d', async (masked) => {
    const source = layer();
    const calls = [source.call(2, 0, 6, 2, masked), source.call(1, 4, 1, 5, masked)];
    expect(sqnr(await run(source.bytes, calls, 'disabled'), await run(await fused(source), calls))).toBeGreaterThan(
      100,
    );
  });

  test('leave angles that do not come in pairs', async () =>
    expect(typesOf(await fused(layer({ rotary: 'unpaired' })))).not.toContain('RotaryEmbedding'));

  test.each([
    ['a Softmax over the heads', { axis: 1 }],
    ['attention with no KV cache', { cached: false }],
  ])('leave %s', async (_, options) => {
    const source = layer({ ...options, rotary: false });
    expect((await fused(source)).opset).toBe(21);
  });

  test.each([{ target: 'web' }, { target: 'webgpu' }, { raw: { minRuntime: 24 } }])(
    'are left out under %o',
    async (settings) => expect((await fused(layer(), settings)).opset).toBe(21),
  );
});
