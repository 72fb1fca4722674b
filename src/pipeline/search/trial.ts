/** A *trial* is one plan that the search builds. A *goal* measures trials, and decides which to build next. */

import type { KenosisError } from '../../common/errors.js';
import { once } from '../../common/once.js';
import type { Graph } from '../../ir/graph/graph.js';
import type { Allocation, Selection } from '../../quantization/allocation/allocate.js';
import { toModelPlan } from '../../quantization/allocation/allocate.js';
import type { PartBuild } from '../../quantization/build/build-part.js';
import { buildPart } from '../../quantization/build/build-part.js';
import { emitModel } from '../../quantization/build/emit-model.js';
import type { ModelPlan } from '../../quantization/plan/model-plan.js';
import { getLayerConfig } from '../../quantization/plan/model-plan.js';
import type { PreparedPart } from '../../quantization/prepare/prepared-model.js';
import type { RunContext } from '../../quantization/prepare/run-context.js';
import type { SampleSplit } from '../../quantization/prepare/samples.js';
import { emitFinalGraphs } from '../finalize.js';
import type { Defect } from '../results/defects.js';

/** A quantized model, with the candidates that produced it. */
export interface QuantizedModel {
  allocation: Allocation;
  selection: Selection;
  plan: ModelPlan;
  /** The build of each part. */
  builds: PartBuild[];
  /** The graph to write for each part. */
  graphs: Graph[];
  /** The calibration and evaluation sets. */
  samples: SampleSplit;
  /** Why an evaluation on these samples says nothing about real use. Absent where the samples are representative. */
  unreliableReason?: string;
}

/** One part's build, which is made when it is first needed. Two with the same `key` are equal. */
interface LazyBuild {
  key: string;
  get(): Promise<PartBuild>;
}

/** One selection, built only as far as a goal needs. */
export class Trial {
  readonly plan: ModelPlan;
  readonly #builds: LazyBuild[];

  /** @param previous An earlier trial of the same allocation. The parts whose plans are unchanged reuse its builds. */
  constructor(
    readonly allocation: Allocation,
    readonly selection: Selection,
    private readonly run: RunContext,
    previous?: Trial,
  ) {
    const { model } = allocation;
    const plan = toModelPlan(allocation, selection);
    const floatReasons = new Map(selection.flatMap((candidate) => [...(candidate.floatReasons ?? [])]));
    this.plan = plan;
    this.#builds = model.parts.map(({ layers }, index) => {
      const key = JSON.stringify([plan.tradeOffs[index], layers.map(({ names }) => getLayerConfig(plan, names))]);
      const earlier = previous ? previous.#builds[index] : undefined;
      return earlier?.key === key ? earlier : { key, get: once(() => buildPart(model, index, plan, floatReasons)) };
    });
  }

  /** Returns the build of one part. */
  getBuild(part: PreparedPart): Promise<PartBuild> {
    return this.#builds[this.allocation.model.parts.indexOf(part)].get();
  }

  async #buildAll(): Promise<PartBuild[]> {
    const builds: PartBuild[] = [];
    for (const { get } of this.#builds) builds.push(await get());
    return builds;
  }

  /** Emits graphs that compute what the final ones will, without the rewrites that only affect speed. */
  async emitForEvaluation(): Promise<Graph[]> {
    return emitModel(await this.#buildAll(), this.allocation.model.samples, { isFinal: false }, this.run);
  }

  /** Returns the model as it will be written. */
  readonly finish = once(async (): Promise<QuantizedModel> => {
    const { allocation, selection, plan, run } = this;
    const { samples, unreliableReason } = allocation.model;
    const builds = await this.#buildAll();
    run.job.enterStep('check');
    const graphs = await emitFinalGraphs(builds, samples, run.settings.naive, run);
    return { allocation, selection, plan, builds, graphs, samples, unreliableReason };
  });
}

/** Why no plan of an allocation meets a goal. */
export type Failure =
  /** The accuracy target or the size limit is out of reach. */
  | { missed: KenosisError }
  /** The model's outputs are far from FP32's. */
  | { defect: Defect };

/** What a goal makes of a trial: another selection to build, the trial to keep, or a failure. */
export type Decision = { next: Selection } | { keep: Trial } | Failure;

/** Measures a trial, and decides what follows. A goal remembers the trials that it has seen. */
export type Goal = (trial: Trial) => Promise<Decision>;
