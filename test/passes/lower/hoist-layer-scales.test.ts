import { expect, test } from 'vitest';
import { hoistLayerScales } from '../../../src/passes/lower/channels/hoist-layer-scales.js';
import { foldAffinesBack } from '../../../src/passes/simplify/fold-affines.js';
import { normalizeGemms } from '../../../src/passes/simplify/normalize-gemms.js';
import { model } from '../../support/build.js';
import { addDense } from '../../support/layers.js';
import { nodesOf, rewritten } from '../../support/run.js';

/** Creates a dense layer on a channels-last map, with a scale on axis 1 after a Transpose. */
function createBlock({ perm = [0, 3, 1, 2], exposesUnscaled = false } = {}) {
  const make = (net, x) => {
    const transposed = net.op('Transpose', addDense(net, x, 'dense', 8, 8), { perm });
    return [net.op('Mul', [transposed, net.noise([1, 8, 1, 1])]), ...(exposesUnscaled ? [transposed] : [])];
  };
  return model(make, { shape: ['batch', 8, 8, 8], opset: 17 });
}

test.each([
  ['folds a scale on the channels', {}, 0],
  ['leaves a scale on the width', { perm: [0, 2, 1, 3] }, 1],
  ['leaves a scale whose input is read elsewhere', { exposesUnscaled: true }, 1],
])('%s', async (_, options, mulCount) => {
  const graph = await rewritten(createBlock(options), [normalizeGemms, hoistLayerScales, foldAffinesBack], {
    open: () => 3,
  });
  expect(nodesOf(graph, 'Mul')).toHaveLength(mulCount);
});
