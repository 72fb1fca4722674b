/**
 * The `tags` task: token classification, such as named-entity recognition. Of the tokens that either the reference (FP32) or
 * the candidate tags as an entity, agreement is the fraction to which both give the same tag.
 *
 * The *candidate* is the model under test, and an *example* is one input. A *head* is a place in the outputs that holds
 * predictions, and its *layout* says how to decode them.
 */

import { takesTokens } from '../../../data/text/texts.js';
import { TableView } from '../columns.js';
import { countAgreements, matchEachOutput, type OutputTensor, type Task, type TaskContext } from '../task.js';

export interface TagLayout {
  /** The name of the output that holds the tags or their scores. */
  output: string;
  /** The tag of tokens outside any entity ("O" in BIO tagging), or `NO_TAG` if there is none. */
  outsideTag: number;
}

/** The placeholder for a missing tag, as at padding. */
const NO_TAG = -1;
/**
 * Unless a flag, a config, a name or an operator indicates the task (`isTaskKnown`), an output with more scores per
 * token than this is taken for hidden states, and not for tags.
 */
const MAX_TAGS = 200;

/** Returns the tag of each token, or `NO_TAG` where the input's attention mask marks padding. */
function decodeTags(tensor: OutputTensor): number[] {
  const tags = tensor.isInteger ? tensor.values : new TableView(tensor, -1).argmaxPerRow();
  return Array.from(tags, (tag, position) => (tensor.attentionMask?.[position] === 0 ? NO_TAG : tag));
}

/** Returns the class that the config names "O", or else the tag of a majority of the tokens, or else `NO_TAG`. */
function findOutsideTag({ examples, metadata }: TaskContext, name: string): number {
  const configured = metadata.classes?.indexOf('O') ?? -1;
  if (configured >= 0) return configured;
  const tags = examples.flatMap((example) => decodeTags(example[name])).filter((tag) => tag >= 0);
  // A value that has a majority is also the median.
  const median = tags.toSorted((a, b) => a - b)[tags.length >> 1];
  const hasMajority = 2 * tags.filter((tag) => tag === median).length > tags.length;
  return hasMajority ? median : NO_TAG;
}

export const tagsTask: Task<TagLayout> = {
  findHeads: matchEachOutput('tag scores', (context, name, { dims, isInteger }) => {
    // The shape is [1, tokens] for tag indices, and [1, tokens, tags] for scores.
    const shapeFits = isInteger ? dims.length === 2 && dims[1] > 1 : dims.length === 3 && dims[2] > 1;
    const looksLikeTagger = takesTokens(context.graph.inputs) && (isInteger || dims[2] <= MAX_TAGS);
    if (!shapeFits || !(context.isTaskKnown || looksLikeTagger)) return undefined;
    return { outsideTag: findOutsideTag(context, name) };
  }),
  createEvaluator: ({ output, outsideTag }) => ({
    evaluate(reference, candidate) {
      const referenceTags = decodeTags(reference[output]);
      const candidateTags = decodeTags(candidate[output]);
      const taggedPositions = [...referenceTags.keys()].filter(
        (position) =>
          referenceTags[position] >= 0 &&
          (referenceTags[position] !== outsideTag || candidateTags[position] !== outsideTag),
      );
      return countAgreements(taggedPositions.map((position) => referenceTags[position] === candidateTags[position]));
    },
    visualize: (example) => ({
      tokenSpans: decodeTags(example[output]).flatMap((label, position) =>
        label < 0 || label === outsideTag ? [] : { first: position, last: position, label },
      ),
    }),
  }),
};
