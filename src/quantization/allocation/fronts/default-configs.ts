/**
 * Groups the layers that must have one configuration, and gives a group its default: the first allowed scheme that it can
 * take. The solvers start from these.
 */

import type { Settings } from '../../../backends/targets/settings.js';
import type { LayerConfig } from '../../../common/api/plan.js';
import { groupConnected } from '../../../common/group-connected.js';
import { getConfigKey } from '../../../ir/graph/layer-tag.js';
import type { Node } from '../../../ir/graph/node.js';
import { needsFloatWeights, staysFloat } from '../../../ir/graph/precision.js';
import { findMatrixUse, getMatrixIdentity } from '../../../passes/patterns/weight-matrices.js';
import { UNQUANTIZED } from '../../plan/model-plan.js';
import { isLookup } from '../../plan/weighted-nodes.js';
import type { PreparedPart } from '../../prepare/prepared-model.js';
import { findLayersBeforeLogOrRoot } from '../../qdq/precision-critical-layers.js';
import { getScheme } from '../../schemes/registry.js';
import type { LayerNode, Scheme } from '../../schemes/scheme.js';
import { canTakeScheme } from '../../schemes/scheme.js';

/** The nodes that have the same configuration in any plan that allocation makes. */
export interface LayerGroup {
  /** The nodes. They are all embedding lookups, or none is. */
  nodes: LayerNode[];
  /** The lookups in an embedding table by which those nodes multiply. */
  tiedLookups: LayerNode[];
  /** The configuration to which the user pinned `nodes`. */
  pin?: LayerConfig;
}

const getPin = ({ node }: LayerNode): LayerConfig | undefined => node.layer?.config;

/**
 * Groups the nodes that compute the same layer, or that read the same matrix and have the same pin.
 *
 * @param joinsSiblings Whether to also group the matrix products that read the same input, such as Q, K and V.
 */
export function groupLayers(layers: readonly LayerNode[], joinsSiblings = false): LayerGroup[] {
  const matrixIds = new Map(
    layers.map((layer) => {
      const use = findMatrixUse(layer.node);
      return [layer, use && getMatrixIdentity(use.matrix)];
    }),
  );
  const products = layers.filter((layer) => matrixIds.get(layer) && !isLookup(layer.node));
  const productsByMatrix = new Map(products.map((layer) => [matrixIds.get(layer), layer]));
  const listKeys = (layer: LayerNode): string[] => {
    const matrixId = matrixIds.get(layer);
    const keys = layer.names.map((name) => `layer ${name}`);
    if (!matrixId) return keys;
    // A lookup that is not pinned follows the layer that multiplies by its table.
    const leader = isLookup(layer.node) && !getPin(layer) ? (productsByMatrix.get(matrixId) ?? layer) : layer;
    const pinKey = getConfigKey(leader.node);
    const isSibling = joinsSiblings && !layer.isNested && !isLookup(layer.node);
    return [
      ...keys,
      `matrix ${matrixId} ${pinKey}`,
      ...(isSibling ? [`input ${layer.node.input.name} ${pinKey}`] : []),
    ];
  };
  return groupConnected(layers, listKeys).map((members) => {
    const others = members.filter(({ node }) => !isLookup(node));
    const nodes = others.length ? others : members;
    return { nodes, tiedLookups: members.filter((member) => !nodes.includes(member)), pin: getPin(nodes[0]) };
  });
}

/** Chooses the default configurations of the layers of some parts. */
export class DefaultConfigs {
  /** The layers before a logarithm or a root, which magnifies the rounding error of values near zero. */
  readonly #criticalLayers: ReadonlySet<Node>;
  readonly #settings: Settings;

  /** @param schemes The allowed schemes, with the leading one first. */
  constructor(
    parts: readonly PreparedPart[],
    private readonly schemes: readonly Scheme[],
    settings: Settings,
  ) {
    this.#criticalLayers = new Set(parts.flatMap(({ simplified }) => [...findLayersBeforeLogOrRoot(simplified.graph)]));
    this.#settings = settings;
  }

  /** Whether a layer may get a scheme without being pinned. */
  suits(layer: LayerNode, scheme: Scheme): boolean {
    const { node, weight } = layer;
    const { weightStorage } = scheme;
    if (weight.stored.size < (scheme.getMinWeights?.(this.#settings.target) ?? 0)) return false;
    if (scheme.quantizesActivations && staysFloat(node)) return false;
    const isWeightOnly = !scheme.quantizesActivations && (weightStorage === 'int8' || weightStorage === 'fp16');
    if (isWeightOnly && this.#criticalLayers.has(node)) return false;
    if (weightStorage === 'int8' && needsFloatWeights(node)) return false;
    return canTakeScheme(layer, scheme, this.#settings);
  }

  /** Returns the group's pin, or else the configuration of the first allowed scheme that passes a test and suits the group. */
  choose({ nodes, tiedLookups, pin }: LayerGroup, isWanted: (scheme: Scheme) => boolean = () => true): LayerConfig {
    if (pin) return pin;
    const scheme = this.schemes.find((candidate) => {
      // A lookup has no activation to quantize, so a weight-only scheme describes it better.
      if (!isWanted(candidate) || (candidate.quantizesActivations && isLookup(nodes[0].node))) return false;
      const members = candidate.quantize ? [...nodes, ...tiedLookups] : nodes;
      return members.every((layer) => this.suits(layer, candidate));
    });
    if (!scheme) return UNQUANTIZED;
    return { scheme: scheme.name, ...(scheme !== this.schemes[0] && scheme.minorityOptions) };
  }

  /**
   * Returns the configuration of each layer of a group, by name, if its nodes get `config`. Its tied lookups get the same
   * if that scheme stores the matrix itself, so that it is stored once.
   */
  expand({ nodes, tiedLookups }: LayerGroup, config: LayerConfig): [string, LayerConfig][] {
    const configureLookup = (lookup: LayerNode): LayerConfig =>
      getScheme(config).quantize ? config : this.choose({ nodes: [lookup], tiedLookups: [], pin: getPin(lookup) });
    const entries = [
      ...nodes.map((layer) => ({ layer, config })),
      ...tiedLookups.map((layer) => ({ layer, config: configureLookup(layer) })),
    ];
    return entries.flatMap(({ layer, config }) => layer.names.map((name): [string, LayerConfig] => [name, config]));
  }
}
