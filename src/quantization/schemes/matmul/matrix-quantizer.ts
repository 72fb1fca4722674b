/**
 * Rounds the weight matrices of a model on demand, and remembers the results. The search for a plan builds the model
 * several times, and each matrix is rounded only once for each configuration.
 */

import type { LayerConfig, TransformConfig } from '../../../common/api/plan.js';
import { required } from '../../../common/errors.js';
import { once } from '../../../common/once.js';
import type { ModelMatrix, WeightMatrix } from '../../../passes/patterns/weight-matrices.js';
import { getMatrixIdentity, loadMatrix } from '../../../passes/patterns/weight-matrices.js';
import type {
  ActivationTransforms,
  TransformConstraints,
  WeightFormat,
} from '../../transforms/dynamic/activation-transforms.js';
import {
  createActivationTransforms,
  sampleLayer,
  sampleWeightRows,
} from '../../transforms/dynamic/choose-activation-transforms.js';
import type { MatrixQuantizationContext, QuantizedWeight } from './quantize-matrices.js';
import { promoteChannelsToInt8, quantizeMatrices } from './quantize-matrices.js';

/** One matrix to quantize, and how. */
export interface MatrixRequest extends ModelMatrix, Pick<TransformConstraints, 'costProfile'> {
  /** The bit width and the largest group size. With no group size, the matrix gets per-channel scales. */
  format: WeightFormat;
  /** The activation transforms. If absent, they are chosen from the calibration data. */
  transformConfig?: TransformConfig;
  /** The ranges of output channels that keep 8 bits in a 4-bit matrix. */
  int8Channels?: LayerConfig['int8Channels'];
}

/** Whether an embedding has an all-zero row, as a padding token often does. */
function hasZeroRow({ tensor, inputChannels: rowLength, outputChannels: rowCount }: WeightMatrix): boolean {
  const values = tensor.floats();
  for (let row = 0; row < rowCount; row++)
    if (values.subarray(row * rowLength, (row + 1) * rowLength).every((value) => value === 0)) return true;
  return false;
}

/**
 * Whether an all-zero token must stay exactly zero, since an RMSNorm would amplify any small error. Such tokens are
 * expected only if the model has embedding tables, and every table has an all-zero row.
 */
export function expectsZeroTokens(matrices: readonly ModelMatrix[]): boolean {
  const embeddings = matrices.filter(({ isEmbedding }) => isEmbedding);
  return embeddings.length > 0 && embeddings.every(({ matrix }) => hasZeroRow(matrix));
}

/** Computes the transforms that a group of requests names, from their common input and all their weights. */
function createSharedTransforms(
  requests: readonly MatrixRequest[],
  { inputStatistics, preservesZeroTokens }: MatrixQuantizationContext,
): ActivationTransforms | undefined {
  const [{ matrix, transformConfig }] = requests;
  if (!transformConfig) return undefined;
  const { rows = [], largestRow, hessian } = inputStatistics?.get(matrix) ?? {};
  if (!largestRow) return {};
  const weightRows = requests.flatMap((request) => sampleWeightRows(loadMatrix(request.matrix)));
  const sample = sampleLayer(
    [...rows, largestRow],
    weightRows,
    requests.some(({ isEmbedding }) => isEmbedding),
  );
  const constraints = { preservesZeroTokens, hessianBlockChannels: hessian?.channelsPerBlock };
  return createActivationTransforms(transformConfig, sample, constraints);
}

/** Returns a key that is equal for groups of requests that round the same matrices in the same way. */
function toCacheKey(requests: readonly MatrixRequest[]): string {
  return JSON.stringify(
    requests.map(({ matrix, isEmbedding, format: { bits, groupSize }, costProfile, transformConfig }) => [
      getMatrixIdentity(matrix),
      isEmbedding,
      bits,
      groupSize,
      costProfile,
      transformConfig,
    ]),
  );
}

/** The rounded weights of a group of requests, in order. A matrix that is not finite has none, and stays in float. */
type GroupWeights = (QuantizedWeight | undefined)[];

/** Rounds the matrices of one or more graphs, with the statistics of their inputs. */
export class MatrixQuantizer {
  readonly #cache = new Map<string, GroupWeights>();
  /** Returns the statistics of every matrix's input. The first call runs the model on the calibration set. */
  readonly getContext: () => Promise<MatrixQuantizationContext>;

  constructor(observe: () => Promise<MatrixQuantizationContext>) {
    this.getContext = once(observe);
  }

  /** Rounds the groups that have not been rounded yet, several matrices at a time. */
  async #roundMissing(groups: readonly (readonly MatrixRequest[])[]): Promise<void> {
    const missing = groups.filter((group) => !this.#cache.has(toCacheKey(group)));
    if (!missing.length) return;
    const context = await this.getContext();
    context.job.enterStep('refine');
    const tasks = missing.flatMap((group) => {
      const transforms = createSharedTransforms(group, context);
      return group.map((request) => ({ ...request, transforms }));
    });
    const weights = await quantizeMatrices(tasks, context);
    for (const group of missing) this.#cache.set(toCacheKey(group), weights.splice(0, group.length));
  }

  /** Returns the weights for each group of requests. The matrices of a group share any transforms that it names. */
  async quantize(groups: readonly (readonly MatrixRequest[])[]): Promise<GroupWeights[]> {
    await this.#roundMissing(groups);
    const weightsByGroup: GroupWeights[] = [];
    for (const group of groups) {
      const rounded = required(this.#cache.get(toCacheKey(group)), 'rounded weights');
      const weights: GroupWeights = [];
      for (const [index, request] of group.entries()) {
        const weight = rounded[index];
        const { int8Channels = [] } = request;
        weights.push(
          weight && int8Channels.length ? await promoteChannelsToInt8(request, weight, int8Channels) : weight,
        );
      }
      weightsByGroup.push(weights);
    }
    return weightsByGroup;
  }
}
