/**
 * Resolves `--layer` and `--plan` into *pins*: the layers whose configuration the user has fixed. Allocation chooses only
 * for the other layers.
 */

import type { Settings } from '../../backends/targets/settings.js';
import type { Plan } from '../../common/api/options.js';
import type { LayerConfig } from '../../common/api/plan.js';
import { KenosisError } from '../../common/errors.js';
import { formatCount } from '../../common/format.js';
import { globToRegExp, suggestSimilarNames } from '../../common/glob.js';
import type { Model } from '../../models/read-folder.js';
import { findScheme, getScheme, SCHEMES } from '../schemes/registry.js';
import type { LayerNode, Scheme } from '../schemes/scheme.js';
import { canTakeScheme, isStatic } from '../schemes/scheme.js';
import type { ModelLayer } from './model-layers.js';
import { hashArchitecture } from './model-layers.js';
import { isLookup } from './weighted-nodes.js';

/** The configuration of each pinned layer, by the layer's name. */
export type Pins = ReadonlyMap<string, LayerConfig>;

/** The number of layers that an error names. */
const MAX_NAMED_LAYERS = 3;

const listSchemeNames = (schemes: readonly Scheme[]): string => schemes.map(({ name }) => name).join(', ');

/** Splits a `--layer` value at its last equals sign, since a layer's name may hold one too. */
function parseLayerRule(rule: string): { glob: string; config: LayerConfig } {
  const [, glob, scheme] = /^(.+)=([^=]*)$/s.exec(rule) ?? [];
  if (!glob)
    throw new KenosisError(
      'invalid-option',
      `--layer "${rule}" needs a glob and a scheme, as in --layer "*head*=fp32".`,
    );
  if (!findScheme(scheme))
    throw new KenosisError(
      'invalid-option',
      `--layer "${rule}" names no scheme. Give one of ${listSchemeNames(SCHEMES)}.`,
    );
  return { glob, config: { scheme } };
}

/** Checks the form of each `--layer` value, which needs no model. */
export function checkLayerRules(rules: readonly string[] = []): void {
  for (const rule of rules) parseLayerRule(rule);
}

function describeNames(names: readonly string[]): string {
  const quoted = names.slice(0, MAX_NAMED_LAYERS).map((name) => `"${name}"`);
  return `${quoted.join(', ')}${names.length > MAX_NAMED_LAYERS ? ` and ${names.length - MAX_NAMED_LAYERS} more` : ''}`;
}

/** Explains why a plan does not belong to a model with these layers, or returns undefined if it does. */
function findPlanMismatch(plan: Plan, layers: readonly ModelLayer[], graphCount: number): string | undefined {
  const modelNames = new Set(layers.map(({ name }) => name));
  const unknownNames = Object.keys(plan.layers).filter((name) => !modelNames.has(name));
  if (unknownNames.length) return `the model has no layer ${describeNames(unknownNames)}`;
  const missingNames = [...modelNames].filter((name) => !Object.hasOwn(plan.layers, name));
  if (missingNames.length) return `the plan has no entry for ${describeNames(missingNames)}`;
  if (plan.graphs && plan.graphs.length !== graphCount) return 'the model has another number of graphs';
  const hasOtherArchitecture = plan.architecture !== undefined && plan.architecture !== hashArchitecture(layers);
  return hasOtherArchitecture
    ? 'the layers have the same names, but not the same operators, order and weight shapes'
    : undefined;
}

/**
 * Returns the pins of a plan and of `--layer` flags. A flag overrides the plan and earlier flags, and an excluded layer
 * is never pinned.
 *
 * @throws KenosisError `invalid-option` if the plan is for another model, or a glob matches no layer.
 */
export function resolvePins(
  { name, parts }: Model,
  layers: readonly ModelLayer[],
  rules: readonly string[],
  plan?: Plan,
): Pins {
  const mismatch = plan && findPlanMismatch(plan, layers, parts.length);
  if (mismatch) {
    const remedy = 'Save a plan for this model with --save-plan, or set single layers with --layer';
    throw new KenosisError('invalid-option', `The plan is not for ${name}: ${mismatch}. ${remedy}.`);
  }
  const pins = new Map(Object.entries(plan?.layers ?? {}));
  const listNames = (layer: ModelLayer): string[] => [layer.name, ...layer.aliases];
  for (const { glob, config } of rules.map(parseLayerRule)) {
    const regExp = globToRegExp(glob);
    const matches = layers.filter((layer) => listNames(layer).some((text) => regExp.test(text)));
    if (!matches.length) {
      const nearest = suggestSimilarNames(glob, layers.flatMap(listNames));
      throw new KenosisError('invalid-option', `--layer "${glob}" matches no layer. The nearest are ${nearest}.`);
    }
    for (const layer of matches) pins.set(layer.name, config);
  }
  for (const layer of layers) if (layer.isExcluded) pins.delete(layer.name);
  return pins;
}

/**
 * Checks that each of these layers can take the scheme to which it is pinned.
 *
 * @throws KenosisError `invalid-option` for the first that cannot. The message lists the schemes that it can take.
 */
export function checkPinsAreSupported(layers: readonly LayerNode[], settings: Settings, hasSamples: boolean): void {
  const canTake = (layer: LayerNode, scheme: Scheme): boolean =>
    canTakeScheme(layer, scheme, settings) && (hasSamples || !isStatic(scheme));
  const refused = layers.flatMap((layer) => {
    const scheme = layer.node.layer?.config && getScheme(layer.node.layer.config);
    return scheme && !canTake(layer, scheme) ? [{ layer, scheme }] : [];
  });
  if (!refused.length) return;

  const [{ layer, scheme }] = refused;
  const feature = scheme.getRuntimeFeature?.(isLookup(layer.node), settings.target);
  let condition = '';
  if (!scheme.runsOn(settings.target)) condition = ` on --target ${settings.targetName}`;
  else if (canTakeScheme(layer, scheme, settings)) condition = ' without --calib';
  else if (feature && scheme.supports(layer, settings)) condition = ' at this --min-runtime';
  const otherCount = new Set(refused.flatMap((entry) => entry.layer.names)).size - 1;
  const others = otherCount ? `, and ${formatCount(otherCount, 'other layer')} cannot take theirs` : '';
  const possible = listSchemeNames(SCHEMES.filter((other) => canTake(layer, other)));
  throw new KenosisError(
    'invalid-option',
    `Layer "${layer.names[0]}" (${layer.node.type}) cannot take ${scheme.name}${condition}${others}. It can take ${possible}.`,
  );
}
