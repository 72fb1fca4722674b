/** The plan in the form that the pipeline's steps pass to each other, and its conversion to the form of a file. */

import type { LayerConfig, TradeOff } from '../../common/api/plan.js';
import { FP32 } from '../schemes/fp32.js';

/** Everything that allocation decides. The quantized model is a function of this, the samples and the settings. */
export interface ModelPlan {
  /** The trade-off for the nodes between the layers, in each graph of the model. */
  tradeOffs: readonly TradeOff[];
  /** The configuration of every layer, by its name. */
  layers: ReadonlyMap<string, LayerConfig>;
}

/** The configuration of a layer that no plan mentions, because it is excluded or the simplified model lacks it. */
export const UNQUANTIZED: LayerConfig = { scheme: FP32.name };

/** Returns the configuration that a plan gives the layers of one node. Merged layers all have the same. */
export function getLayerConfig({ layers }: ModelPlan, names: readonly string[]): LayerConfig {
  return layers.get(names[0]) ?? UNQUANTIZED;
}
