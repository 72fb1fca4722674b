/**
 * What the *matrix schemes* share: dynamic int8, group-wise int8 and group-wise int4. They quantize only the weight
 * matrices of MatMul, Gemm and Gather.
 */

import type { LayerConfig } from '../../../common/api/plan.js';
import { groupConnected } from '../../../common/group-connected.js';
import { getConfigKey } from '../../../ir/graph/layer-tag.js';
import { LARGE_CONSTANT_ELEMENTS } from '../../../ir/graph/shared-weights.js';
import { canSplitStackedExperts } from '../../../passes/lower/transformers/split-stacked-experts.js';
import type { MatrixUse } from '../../../passes/patterns/weight-matrices.js';
import {
  findMatrixUse,
  getMatrixIdentity,
  listDistinctMatrices,
  MatrixMap,
} from '../../../passes/patterns/weight-matrices.js';
import type { WeightFormat } from '../../transforms/dynamic/activation-transforms.js';
import type { LayerEmitter, OptionRule, PlannedLayer, QuantizeContext, Scheme } from '../scheme.js';
import { STATIC_QDQ_FLAGS } from '../scheme.js';
import { createMatmulEmitter } from './emit-quantized-matmuls.js';
import type { MatrixRequest } from './matrix-quantizer.js';
import type { QuantizedWeightMap } from './quantize-matrices.js';

/** The group sizes that ONNX Runtime's MatMulNBits accepts. */
const GROUP_SIZES = [16, 32, 64, 128, 256];

/** The rule of the `groupSize` option. */
export const GROUP_SIZE_RULE: OptionRule = [
  (value) => GROUP_SIZES.some((size) => size === value),
  `one of ${GROUP_SIZES.join(', ')}`,
];

/** The members that are the same in every matrix scheme. */
export const MATRIX_SCHEME: Pick<Scheme, 'weightStorage' | 'listIgnoredFlags' | 'supports' | 'getMinWeights'> = {
  weightStorage: 'custom',
  // A runtime that has not been tested with group-wise weights gets the same graph as a CPU.
  listIgnoredFlags: ({ groupWiseSupport }) => [
    ...STATIC_QDQ_FLAGS,
    'perTensor',
    ...(groupWiseSupport === 'untested' ? ['target' as const] : []),
  ],
  supports: ({ node }) => findMatrixUse(node, 1) !== undefined || canSplitStackedExperts(node),
  getMinWeights: () => LARGE_CONSTANT_ELEMENTS,
};

/** A layer with the matrix that it reads. */
type MatrixLayer = PlannedLayer & MatrixUse;

/** Returns one request for each distinct matrix of some layers that have the same configuration. */
function createRequests(layers: readonly MatrixLayer[], format: WeightFormat, isDecoding: boolean): MatrixRequest[] {
  const { transforms: transformConfig, int8Channels } = layers[0].config;
  const costProfile = isDecoding && !format.groupSize ? 'decode' : undefined;
  return listDistinctMatrices(layers).map((matrix) => ({
    ...matrix,
    format,
    costProfile,
    transformConfig,
    int8Channels,
  }));
}

/**
 * Transforms and rounds the matrices of some layers, and returns what writes each layer. Layers that read one input
 * and are given the same `transforms`, such as the Q, K and V projections, share their transformed and quantized input.
 */
export async function quantizeMatrixLayers(
  layers: readonly PlannedLayer[],
  getFormat: (config: LayerConfig) => WeightFormat,
  { matrices, isDecoding, target }: QuantizeContext,
): Promise<LayerEmitter> {
  const matrixLayers = layers.flatMap((layer) => {
    const use = findMatrixUse(layer.node, 1);
    return use ? [{ ...layer, ...use }] : [];
  });
  const toConfigKey = ({ config }: MatrixLayer): string => JSON.stringify(config);
  const groups = groupConnected(matrixLayers, (layer) => [toConfigKey(layer)]).flatMap((sameConfig) =>
    groupConnected(sameConfig, ({ matrix, node, config, isLookup }) => [
      getMatrixIdentity(matrix),
      ...(config.transforms && !isLookup ? [node.input] : []),
    ]),
  );
  const requests = groups.map((group) => createRequests(group, getFormat(group[0].config), isDecoding));
  const weightsByGroup = await matrices.quantize(requests);

  const weightsByConfig = new Map<string, QuantizedWeightMap>();
  for (const [index, [layer]] of groups.entries()) {
    const weights = weightsByConfig.get(toConfigKey(layer)) ?? new MatrixMap();
    weightsByConfig.set(toConfigKey(layer), weights);
    for (const [position, { matrix }] of requests[index].entries())
      weights.set(matrix, weightsByGroup[index][position]);
  }
  return createMatmulEmitter(
    (node) => {
      const matrix = findMatrixUse(node, 1)?.matrix;
      return matrix && weightsByConfig.get(getConfigKey(node))?.get(matrix);
    },
    target,
    isDecoding,
  );
}
