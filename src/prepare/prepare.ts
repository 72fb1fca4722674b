import { KenosisError, reasonOf } from '../errors.js';
import { checkGraph } from '../graph/check.js';
import type { Graph } from '../graph/graph.js';
import { asFloats } from '../graph/tensor.js';
import type { Job } from '../job.js';
import { blamingModel, type Feed, RuntimeFailure, withSession } from '../runtime/session.js';
import { RANDOM } from '../targets/operators.js';
import type { Lowering, Target } from '../targets/targets.js';
import { convolveBeforeResize } from './convolve-before-resize.js';
import { detachOutputs } from './detach-outputs.js';
import { dissolveNorms } from './dissolve-norms.js';
import { dropDeadChannels } from './drop-dead-channels.js';
import { expandResizeAxes } from './expand-resize-axes.js';
import { foldAffinesBack, foldAffinesForward } from './fold-affines.js';
import { foldConstants } from './fold-constants.js';
import { foldPads } from './fold-pads.js';
import { globalizePools } from './globalize-pools.js';
import { hoistRectifiers } from './hoist-rectifiers.js';
import { liftConstants } from './lift-constants.js';
import { lowerAffines } from './lower-affines.js';
import { lowerAveragePools } from './lower-average-pools.js';
import { lowerConvTransposes } from './lower-conv-transposes.js';
import { lowerExciteResiduals } from './lower-excite-residuals.js';
import { lowerGateActivations } from './lower-gate-activations.js';
import { lowerHeadPools } from './lower-head-pools.js';
import { lowerSiluGates } from './lower-silu-gates.js';
import { mergeProjections } from './merge-projections.js';
import { normalizeGemms } from './normalize-gemms.js';
import { observe } from './observe.js';
import { padChannels } from './pad-channels.js';
import { padFirstLayer } from './pad-first-layer.js';
import { removeIdentities } from './remove-identities.js';
import type { Rewrite } from './rewrite.js';
import { shareRowProducts } from './share-row-products.js';
import { simplifySoftmax } from './simplify-softmax.js';
import { sinkDepthToSpace } from './sink-depth-to-space.js';
import { spaceToDepth } from './space-to-depth.js';
import { splitSums } from './split-sums.js';
import { unrollFirstLayer } from './unroll-first-layer.js';

/** In order. One with a lowering's name runs only for the targets that list it. */
const REWRITES: [Rewrite, Lowering?][] = [
  [foldConstants],
  [removeIdentities],
  [simplifySoftmax],
  [splitSums],
  [expandResizeAxes],
  [foldPads],
  [normalizeGemms],
  [globalizePools],
  [lowerConvTransposes, 'conv-transpose'],
  [lowerGateActivations, 'gate-activations'],
  [lowerExciteResiduals, 'excite-residual'],
  [lowerAveragePools, 'average-pool'],
  [foldAffinesBack],
  [dissolveNorms, 'dissolve-norms'],
  [foldAffinesForward],
  [lowerAffines, 'affine-to-depthwise'],
  [lowerSiluGates, 'silu-gate'],
  [convolveBeforeResize, 'convolve-before-resize'],
  [dropDeadChannels, 'drop-dead-channels'],
  [padChannels, 'pad-channels'],
  [unrollFirstLayer, 'unroll-first-layer'],
  [spaceToDepth, 'space-to-depth'],
  [padFirstLayer, 'pad-first-layer'],
  [hoistRectifiers],
  [shareRowProducts, 'share-row-products'],
  [mergeProjections, 'merge-projections'],
  [sinkDepthToSpace, 'sink-depth-to-space'],
  [lowerHeadPools, 'pool-in-head'],
  [detachOutputs],
];

export function rewritesFor(target: Target): Rewrite[] {
  return REWRITES.filter(([, lowering]) => !lowering || target.lowerings.includes(lowering)).map(
    ([rewrite]) => rewrite,
  );
}

/** Well above what reordered float arithmetic causes, and well below what quantizing does. */
const TOLERANCE = 1e-3;
/** Rounding may flip a near tie in an ArgMax or a threshold, so this share of integer results may differ. */
const FLIPS = 0.01;

function differingOutput(want: Feed, got: Feed): string | undefined {
  return Object.keys(want).find((name) => {
    if (String(want[name].dims) !== String(got[name]?.dims)) return true;
    const [a, b] = [asFloats(want[name]), asFloats(got[name])];
    let [signal, noise, flips] = [0, 0, 0];
    for (let i = 0; i < a.length; i++) {
      if (Number.isFinite(a[i])) signal += a[i] ** 2;
      if (a[i] === b[i] || Object.is(a[i], b[i])) continue;
      noise += (a[i] - b[i]) ** 2;
      flips++;
    }
    if (!want[name].type.startsWith('float')) return flips > FLIPS * a.length;
    return !(Math.sqrt(noise) <= TOLERANCE * Math.sqrt(signal) + 1e-6 * Math.sqrt(a.length));
  });
}

/** Why the graph no longer gives the wanted outputs, if it does not. */
async function faultIn(graph: Graph, feed: Feed, want: Feed): Promise<string | undefined> {
  try {
    const name = differingOutput(want, await observe(graph, feed));
    return name === undefined ? undefined : `changed the output "${name}"`;
  } catch (error) {
    if (!(error instanceof RuntimeFailure)) throw error;
    return `gave a model that does not run (${error.message})`;
  }
}

export interface Preparation {
  name: string;
  /** The model as it was read. */
  original: Graph;
  /** The same at opset 13 or later, with its exclusions marked. It is not changed. */
  modern: Graph;
  target: Target;
  feed: Feed;
  job: Job;
}

/** Rewrites the model for the target, and proves on a real sample that its function is the same. */
export async function prepare(preparation: Preparation, rewrites = rewritesFor(preparation.target)): Promise<Graph> {
  const { name, original, modern, target, feed, job } = preparation;
  const stop = (step: string, fault: string, remedy: string, cause?: unknown): KenosisError =>
    new KenosisError('verification-failed', `${name}: ${step} ${fault}. ${remedy}.`, cause);
  const stopAt = (rewrite: Rewrite, fault: string, cause?: unknown): KenosisError =>
    stop(`the rewrite ${rewrite.name}`, fault, 'Keep it off the nodes involved with --exclude or --exclude-op', cause);
  const apply = async (graph: Graph, rewrite: Rewrite): Promise<void> => {
    await job.step('Preparing', rewrites.indexOf(rewrite), rewrites.length);
    try {
      await rewrite(graph, target);
      graph.prune();
      checkGraph(graph);
    } catch (error) {
      throw error instanceof KenosisError ? error : stopAt(rewrite, `failed (${reasonOf(error)})`, error);
    }
  };

  await job.step('Preparing');
  const outputs = await blamingModel(name, () =>
    withSession(original, { optimization: 'disabled' }, (s) => s.run(feed)),
  );
  const want = original.nodes().some(({ type }) => RANDOM.has(type)) ? {} : outputs;
  const start = modern.clone();
  liftConstants(start);
  start.prune();
  const raised = await faultIn(start, feed, want);
  if (raised) throw stop('raising the opset', raised, 'Export it again with opset 13 or later');

  const graph = start.clone();
  for (const rewrite of rewrites) await apply(graph, rewrite);
  if (!(await faultIn(graph, feed, want))) return graph;
  // One check covers a sound run. Only a failure pays for a check after each step.
  for (const rewrite of rewrites) {
    await apply(start, rewrite);
    const fault = await faultIn(start, feed, want);
    if (fault) throw stopAt(rewrite, fault);
  }
  return start;
}
