import { takesTokens } from '../../../data/text/texts.js';
import { RowView } from '../columns.js';
import { countAgreements, matchEachOutput, type OutputTensor, type Task, type TaskContext } from '../task.js';

export interface TagLayout {
  output: string;
  /** The tag of a token that has none, or -1. */
  outsideTag: number;
}

/** A wider row is more likely a token's features. */
const MOST_TAGS = 200;

function tagsIn(output: OutputTensor): number[] {
  const all = output.integer ? output.values : new RowView(output, -1).argmaxPerRow();
  return Array.from(all, (tag, at) => (output.mask?.[at] === 0 ? -1 : tag));
}

/** By its name, or else the tag that most tokens have. */
function outsideOf({ examples, facts }: TaskContext, name: string): number {
  const named = facts.classes?.indexOf('O') ?? -1;
  if (named >= 0) return named;
  const all = examples.flatMap((example) => tagsIn(example[name])).filter((tag) => tag >= 0);
  const median = all.toSorted((a, b) => a - b)[all.length >> 1];
  return 2 * all.filter((tag) => tag === median).length > all.length ? median : -1;
}

/** A tag on each token: the same one, wherever either model gives one. */
export const tagsTask: Task<TagLayout> = {
  findHeads: matchEachOutput('tag scores', (clues, name, { dims, integer }) => {
    const fits = integer ? dims.length === 2 && dims[1] > 1 : dims.length === 3 && dims[2] > 1;
    const likely = takesTokens(clues.graph.inputs) && (integer || dims[2] <= MOST_TAGS);
    return fits && (clues.hasEvidence || likely) && { outsideTag: outsideOf(clues, name) };
  }),
  createEvaluator: ({ output, outsideTag }) => ({
    evaluate(want, got) {
      const [ours, theirs] = [want, got].map((example) => tagsIn(example[output]));
      const given = [...ours.keys()].filter(
        (at) => ours[at] >= 0 && (ours[at] !== outsideTag || theirs[at] !== outsideTag),
      );
      return countAgreements(given.map((at) => ours[at] === theirs[at]));
    },
    visualize: (example) => ({
      tokenSpans: tagsIn(example[output]).flatMap((label, at) =>
        label < 0 || label === outsideTag ? [] : { first: at, last: at, label },
      ),
    }),
  }),
};
