function text = asToml(settings)
% A struct as the lines of a protocol. A struct within the struct is a table.

    lines = assignments(settings);
    text = sprintf('%s\n', lines{:});
end

function lines = assignments(table)
    lines = cellfun(@(key) [key ' = ' toml(table.(key), key)], fieldnames(table).', ...
                    'UniformOutput', false);
end

function text = toml(value, key)
    if isstruct(value) && isscalar(value)
        text = ['{' strjoin(assignments(value), ', ') '}'];
    elseif ischar(value) || (isscalar(value) && isa(value, 'string'))
        text = ['"' strrep(strrep(char(value), '\', '\\'), '"', '\"') '"'];
    elseif islogical(value) && isscalar(value)
        text = mat2str(value);
    elseif isnumeric(value) && isscalar(value)
        text = sprintf('%.15g', value);
    else
        error('multiImpt:settings', ...
              'The setting %s must be one number, text or logical. Put lists in a protocol file.', key);
    end
end
