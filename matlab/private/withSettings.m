function text = withSettings(text, settings)
% A protocol's text with the keys of a struct set in it. A struct within the struct is a table.

    lines = setKeys(regexp(text, '\r?\n', 'split'), '', settings);
    text = sprintf('%s\n', lines{:});
end

function lines = setKeys(lines, table, settings)
    if ~isempty(table) && isempty(headerOf(lines, table))
        lines{end + 1} = ['[' table ']'];
    end
    for key = fieldnames(settings).'
        value = settings.(key{1});
        if isstruct(value) && isscalar(value) && isempty(table)
            lines = setKeys(lines, key{1}, value);
        else
            lines = setKey(lines, table, key{1}, toml(value, key{1}));
        end
    end
end

function lines = setKey(lines, table, key, value)
    header = 0;
    if ~isempty(table)
        header = headerOf(lines, table);
    end
    isAfter = (1:numel(lines)) > header;
    isInTable = isAfter & ~cumsum(isAfter & matching(lines, '^\s*\[+\s*[A-Za-z_]'));
    lines(isInTable & matching(lines, ['^\s*' key '\s*='])) = [];
    lines = [lines(1:header), {[key ' = ' value]}, lines(header + 1:end)];
end

function header = headerOf(lines, table)
    header = find(matching(lines, ['^\s*\[\s*' table '\s*\]']), 1);
end

function found = matching(lines, pattern)
    found = ~cellfun(@isempty, regexp(lines, pattern, 'once'));
end

function text = toml(value, key)
    if ischar(value) || (isscalar(value) && (isa(value, 'string') || islogical(value)))
        text = jsonencode(value);
    elseif isnumeric(value) && isscalar(value)
        text = sprintf('%.15g', value);
    else
        error('multiImpt:settings', ...
              'The setting %s must be one number, text or logical. Put lists in a protocol file.', key);
    end
end
